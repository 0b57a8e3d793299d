// Short vectors: rows of a buffer, sums and products with a matrix.
#pragma once

#include "records.h"

namespace dmh {

template <class T>
DMH_INLINE T* row_of(const void* buffer, int64_t row, int64_t width) {
  return static_cast<T*>(const_cast<void*>(buffer)) + row * width;
}

template <class T>
DMH_INLINE void copy(T* __restrict__ to, const T* __restrict__ from, int64_t size) {
  for (int64_t i = 0; i < size; ++i) to[i] = from[i];
}

template <class T>
DMH_INLINE bool equal(const T* a, const T* b, int64_t size) {
  for (int64_t i = 0; i < size; ++i)
    if (a[i] != b[i]) return false;
  return true;
}

// Four running sums in a fixed order: it vectorises, and rounds alike everywhere.
template <class Term>
DMH_INLINE double sum(int64_t size, Term term) {
  double part[4] = {0, 0, 0, 0}, rest = 0;
  int64_t i = 0;
  for (; i + 4 <= size; i += 4)
    for (int j = 0; j < 4; ++j) part[j] += term(i + j);
  for (; i < size; ++i) rest += term(i);
  return ((part[0] + part[2]) + (part[1] + part[3])) + rest;
}

// `Width` entries at a time. The last block overlaps its neighbour.
template <int Width, class Entry>
DMH_INLINE void dense_product(double* __restrict__ out, const double* matrix, int64_t dim, Entry entry) {
  for (int64_t next = 0; next < dim; next += Width) {
    const int64_t first = next + Width <= dim ? next : dim - Width;
    double block[Width] = {};
    for (int64_t j = 0; j < dim; ++j) {
      const double value = entry(j), *row = matrix + j * dim + first;
      DMH_SIMD
      for (int i = 0; i < Width; ++i) block[i] += row[i] * value;
    }
    for (int i = 0; i < Width; ++i) out[first + i] = block[i];
  }
}

// The row vector that `entry` gives, times the proposal's matrix number `which`.
template <class Entry>
DMH_INLINE void product(double* __restrict__ out, const Fused& proposal, int which, int64_t dim, Entry entry) {
  const double* matrix = proposal.entries + which * dim * (proposal.dense ? dim : 1);
  if (!proposal.dense)
    for (int64_t i = 0; i < dim; ++i) out[i] = matrix[i] * entry(i);
#if !defined(__CUDACC__)  // A CUDA thread has no vector lanes to fill.
  else if (dim >= 16)
    dense_product<16>(out, matrix, dim, entry);
  else if (dim >= 8)
    dense_product<8>(out, matrix, dim, entry);
#endif
  else
    dense_product<1>(out, matrix, dim, entry);
}

}  // namespace dmh
