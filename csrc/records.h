// The buffers that Python hands to the kernels.
//
// Each struct mirrors, field for field, the dataclass of the same name in
// torchdmh/_kernels/records.py, which documents the shapes. Every field is eight bytes wide and
// every buffer is contiguous.
#pragma once

#include <cstdint>

#if defined(__CUDACC__)
#define DMH_INLINE __host__ __device__ __forceinline__
#elif defined(__GNUC__)
#define DMH_INLINE inline __attribute__((always_inline))
#else
#define DMH_INLINE inline
#endif

#if defined(_OPENMP) && defined(__GNUC__)
#define DMH_SIMD _Pragma("omp simd")
#else
#define DMH_SIMD
#endif

namespace dmh {

enum Outcome : uint8_t { kRejected, kAccepted, kImpossible, kNotANumber, kDivergent, kInfinite };
enum Purpose : uint32_t { kPropose, kAccept, kCouple };
// Who makes the proposals: Python, or the kernels for a random walk or for MALA.
enum Kind : int64_t { kPython, kWalk, kLangevin };
enum Counter { kLoaded, kRetired, kSawInfinity };

struct Noise {
  int64_t rows, count, normal, seed, first_block;
  const int64_t *chain, *step, *tag;
  double* out;
};

struct Reflection {
  int64_t rows, dim;
  const void *noise, *gap, *offset, *proposed;
  const double* uniform;
  void* out;
  uint8_t* met;
};

struct Tape {
  int64_t chains, steps, dim, width, seed, first_step;
  const int64_t* chain_ids;
  void *states, *proposals;
  double *log_prob, *proposed_log_prob, *log_ratio, *log_uniform;
  uint8_t* outcome;
};

struct Fused {
  int64_t kind, dense;
  const double* entries;
};

struct Draw {
  Tape tape;
  Fused proposal;
  int64_t begin, end;
};

struct Primal {
  Tape tape;
  Fused proposal;
  int64_t nodes;
  const int64_t* tree;
  int64_t* cursor;
  void* candidates;
  double* scratch;
};

struct Alternatives {
  int64_t *chain, *step, *age, *streak;
  double* log_prob;
  void* states;
};

struct Pool {
  int64_t rows;
  Alternatives live;
  int64_t* slot;
  void* candidates;
  double *scratch, *totals;
  uint8_t* moved;
};

struct Sweep {
  Tape tape;
  Fused proposal;
  Pool pool;
  Alternatives waiting;
  int64_t count, window, outputs, count_from, thin, cap;
  const double* values;
  const int64_t* value_index;
  double* totals;
  int64_t* counters;
};

// What the user's functions returned for the current candidates. All are null on the first call.
// `extra` is the correction of a proposal made in Python, or for MALA the density's gradient.
struct Results {
  const double* log_prob;
  const void* extra;
  const double* values;
};

}  // namespace dmh
