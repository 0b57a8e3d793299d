// The CUDA kernels: one thread for each row of rows.h, on the caller's stream, with no host
// synchronisation.
//
// This code is compiled but has never been run on a GPU. The tests run its per-thread code on the
// host, by passing kOnHost in place of a stream, and compare it with the CPU kernels.
#include <cuda_runtime.h>

#include "entry.h"
#include "rows.h"

namespace dmh {
namespace {

constexpr int64_t kOnHost = -1;
constexpr int kThreadsPerBlock = 128;

DMH_INLINE int64_t fetch_add(int64_t* counter, int64_t amount) {
#if defined(__CUDA_ARCH__)
  return atomicAdd(reinterpret_cast<unsigned long long*>(counter), static_cast<unsigned long long>(amount));
#else
  return (*counter += amount) - amount;
#endif
}

struct NoiseThread {
  Noise noise;
  DMH_INLINE void operator()(int64_t row) const { noise_rows<1>(noise, row, 1); }
};

template <class T>
struct ReflectThread {
  Reflection reflection;
  DMH_INLINE void operator()(int64_t row) const { reflect_row<T>(reflection, row); }
};

template <class T, Kind K>
struct DrawThread {
  Draw draw;
  DMH_INLINE void operator()(int64_t row) const { draw_rows<1, T, K>(draw, draw.begin + row, 1); }
};

template <class T, Kind K>
struct AdvanceThread {
  Primal primal;
  Results results;
  DMH_INLINE void operator()(int64_t chain) const { advance_row<T, K>(primal, results, chain); }
};

template <class T, Kind K>
struct SweepThread {
  Sweep sweep;
  Results results;
  DMH_INLINE void operator()(int64_t row) const {
    if (sweep.pool.slot[row] >= 0) {
      if (!results.log_prob || !settle_row<T, K>(sweep, results, row)) return;
      fetch_add(sweep.counters + kRetired, 1);
    }
    // Which row takes which alternative is a race, but no alternative's path depends on its row.
    // The counter may pass the end of the queue; its readers allow for that.
    const int64_t slot = fetch_add(sweep.counters + kLoaded, 1);
    if (slot < sweep.count) refill_row<T, K>(sweep, row, slot);
  }
};

template <class Thread>
__global__ void each_row(int64_t rows, Thread thread) {
  const int64_t row = int64_t(blockIdx.x) * blockDim.x + threadIdx.x;
  if (row < rows) thread(row);
}

template <class Thread>
int run(int64_t rows, const Thread& thread, int64_t stream) {
  if (stream == kOnHost || rows == 0) {
    // Backwards, since nothing may rely on the order in which threads run.
    while (rows--) thread(rows);
    return 0;
  }
  const unsigned blocks = unsigned((rows + kThreadsPerBlock - 1) / kThreadsPerBlock);
  each_row<<<blocks, kThreadsPerBlock, 0, reinterpret_cast<cudaStream_t>(stream)>>>(rows, thread);
  return int(cudaGetLastError());
}

template <class T, Kind K>
int run_draw(const Draw& draw, int64_t stream) {
  return run(draw.end - draw.begin, DrawThread<T, K>{draw}, stream);
}

template <class T, Kind K>
int run_advance(const Primal& primal, const Results& results, int64_t stream) {
  return run(primal.tape.chains, AdvanceThread<T, K>{primal, results}, stream);
}

template <class T, Kind K>
int run_sweep(const Sweep& sweep, const Results& results, int64_t stream) {
  return run(sweep.pool.rows, SweepThread<T, K>{sweep, results}, stream);
}

}  // namespace
}  // namespace dmh

using namespace dmh;

DMH_KERNEL(noise, Noise) { return run(record->rows, NoiseThread{*record}, launch); }

DMH_KERNEL(reflect, Reflection) {
  return itemsize == 4 ? run(record->rows, ReflectThread<float>{*record}, launch)
                       : run(record->rows, ReflectThread<double>{*record}, launch);
}

DMH_KERNEL(draw, Draw) { DMH_DISPATCH(run_draw, *record, launch); }

DMH_KERNEL(advance, Primal) {
  const Results results{log_prob, extra, values};
  DMH_DISPATCH(run_advance, *record, results, launch);
}

DMH_KERNEL(sweep, Sweep) {
  const Results results{log_prob, extra, values};
  DMH_DISPATCH(run_sweep, *record, results, launch);
}
