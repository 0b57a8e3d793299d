// The C interface that both libraries export, and the choice of element type behind it.
#pragma once

#include "records.h"

#if defined(_WIN32)
#define DMH_EXPORT extern "C" __declspec(dllexport)
#else
#define DMH_EXPORT extern "C" __attribute__((visibility("default")))
#endif

// `itemsize` is the size of a state's element. `launch` is a thread count on the CPU, and a stream
// under CUDA. The result is 0, or a CUDA error code.
#define DMH_KERNEL(name, Record)                                                                  \
  DMH_EXPORT int dmh_##name(const dmh::Record* record, [[maybe_unused]] const double* log_prob,  \
                            [[maybe_unused]] const void* extra,                                  \
                            [[maybe_unused]] const double* values, [[maybe_unused]] int64_t itemsize, \
                            int64_t launch)

// Returns function<T, Kind>(...) for the element type in use.
#define DMH_REAL(kind, function, ...) \
  return itemsize == 4 ? function<float, kind>(__VA_ARGS__) : function<double, kind>(__VA_ARGS__)
#define DMH_DISPATCH(function, ...)                                                  \
  if (record->proposal.kind == kWalk) DMH_REAL(kWalk, function, __VA_ARGS__);        \
  if (record->proposal.kind == kLangevin) DMH_REAL(kLangevin, function, __VA_ARGS__); \
  if (itemsize == 1) return function<uint8_t, kPython>(__VA_ARGS__);                 \
  if (itemsize == 2) return function<uint16_t, kPython>(__VA_ARGS__);                \
  if (itemsize == 4) return function<uint32_t, kPython>(__VA_ARGS__);                \
  return function<uint64_t, kPython>(__VA_ARGS__)

// Python compares these with its own records, so that a stale build is never called.
DMH_EXPORT int64_t dmh_record_size(int64_t kernel) {
  const int64_t sizes[] = {sizeof(dmh::Noise), sizeof(dmh::Reflection), sizeof(dmh::Draw),
                           sizeof(dmh::Primal), sizeof(dmh::Sweep)};
  return sizes[kernel];
}
