// The proposals that the kernels make themselves, each with its coupling.
#pragma once

#include "random.h"
#include "vectors.h"

namespace dmh {

// ---- The reflection-maximal coupling ----

// With z the primal's whitened noise and g the whitened gap between the two means,
// along = <g, z> and gap_squared = <g, g>.
DMH_INLINE bool proposals_meet(double along, double gap_squared, double uniform) {
  const double exponent = along - 0.5 * gap_squared;
  if (exponent >= 0) return true;
  // exp(-t) is at most 1 / (1 + t + t^2 / 2), which settles most rows without a logarithm.
  return uniform * (1 + exponent * (0.5 * exponent - 1)) <= 1 && log_positive(uniform) <= exponent;
}

// A reflected proposal is the primal's plus this multiple of the gap between the means.
DMH_INLINE double reflection(double along, double gap_squared) { return 1 - 2 * along / gap_squared; }

template <class T>
DMH_INLINE void reflect_row(const Reflection& r, int64_t row) {
  const T *noise = row_of<T>(r.noise, row, r.dim), *gap = row_of<T>(r.gap, row, r.dim);
  const T *offset = row_of<T>(r.offset, row, r.dim), *proposed = row_of<T>(r.proposed, row, r.dim);
  T* out = row_of<T>(r.out, row, r.dim);
  const double along = sum(r.dim, [&](int64_t i) { return double(gap[i]) * noise[i]; });
  const double gap_squared = sum(r.dim, [&](int64_t i) { return double(gap[i]) * gap[i]; });
  r.met[row] = proposals_meet(along, gap_squared, r.uniform[row]);
  if (r.met[row]) return copy(out, proposed, r.dim);
  const double multiple = reflection(along, gap_squared);
  for (int64_t i = 0; i < r.dim; ++i) out[i] = T(proposed[i] + multiple * offset[i]);
}

// What a coupling is given. A state is a position, and for MALA then its gradient.
template <class T>
struct Coupling {
  const T *primal, *proposed, *own;
  int64_t dim;
  double uniform;
};

// ---- The random walk ----

// Makes the coupled proposal, and returns whether it is the primal's. `pull` holds
// precision * gap and then <gap, pull>; it changes only when one of the two chains has moved.
template <class T>
DMH_INLINE bool couple_walk(const Fused& walk, const Coupling<T>& c, bool gap_changed, double* pull,
                            T* __restrict__ out) {
  const auto gap = [&](int64_t i) { return double(c.own[i]) - c.primal[i]; };
  if (gap_changed) {
    product(pull, walk, 0, c.dim, gap);
    pull[c.dim] = sum(c.dim, [&](int64_t i) { return pull[i] * gap(i); });
  }
  const double along = sum(c.dim, [&](int64_t i) { return pull[i] * (double(c.proposed[i]) - c.primal[i]); });
  if (proposals_meet(along, pull[c.dim], c.uniform)) return copy(out, c.proposed, c.dim), true;
  const double multiple = reflection(along, pull[c.dim]);
  for (int64_t i = 0; i < c.dim; ++i) out[i] = T(c.proposed[i] + multiple * gap(i));
  return false;
}

// ---- MALA ----

// One row of MALA, which proposes x + A (noise + kick) with kick = clip(A' gradient / 2).
class Langevin {
 public:
  static constexpr int kScratch = 4;  // vectors for each row

  DMH_INLINE Langevin(const Fused& mala, double* scratch, int64_t row, int64_t dim)
      : mala_(mala), dim_(dim), kick_(scratch + row * kScratch * dim), noise_(kick_ + dim),
        other_(noise_ + dim), spare_(other_ + dim) {}

  template <class T>
  DMH_INLINE void arrive(const T* state) const { kick(kick_, state + dim_); }

  // After `correction`, moves to the proposal.
  DMH_INLINE void accept() const { copy(kick_, other_, dim_); }

  template <class T>
  DMH_INLINE void propose(const T* state, const T* noise, T* out) const {
    for (int64_t i = 0; i < dim_; ++i) noise_[i] = noise[i];
    land(state, out);
  }

  // Makes the coupled proposal, and returns whether it is the primal's.
  template <class T>
  DMH_INLINE bool couple(const Coupling<T>& c, T* out) const {
    double* gap = spare_;
    kick(other_, c.primal + dim_);
    product(noise_, mala_, kSolve, dim_, [&](int64_t i) { return double(c.proposed[i]) - c.primal[i]; });
    product(gap, mala_, kSolve, dim_, [&](int64_t i) { return double(c.own[i]) - c.primal[i]; });
    for (int64_t i = 0; i < dim_; ++i) noise_[i] -= other_[i], gap[i] += kick_[i] - other_[i];
    const double along = sum(dim_, [&](int64_t i) { return gap[i] * noise_[i]; });
    const double gap_squared = sum(dim_, [&](int64_t i) { return gap[i] * gap[i]; });
    const bool met = proposals_meet(along, gap_squared, c.uniform);
    const double multiple = met ? -1 : reflection(along, gap_squared) - 1;
    for (int64_t i = 0; i < dim_; ++i) noise_[i] += multiple * gap[i];
    met ? copy(out, c.proposed, dim_) : land(c.own, out);
    return met;
  }

  // The log density of the reverse move less that of the move, given the proposal's gradient.
  template <class T>
  DMH_INLINE double correction(const T* gradient) const {
    kick(other_, gradient);
    return -0.5 * sum(dim_, [&](int64_t i) {
      const double both = kick_[i] + other_[i];
      return both * (2 * noise_[i] + both);
    });
  }

 private:
  enum { kTimes, kTransposed, kSolve };
  static constexpr double kLargestKick = 1.5;

  template <class T>
  DMH_INLINE void kick(double* out, const T* gradient) const {
    product(out, mala_, kTransposed, dim_, [&](int64_t i) { return 0.5 * gradient[i]; });
    for (int64_t i = 0; i < dim_; ++i) {
      const double low = out[i] < -kLargestKick ? -kLargestKick : out[i];
      out[i] = low > kLargestKick ? kLargestKick : low;
    }
  }

  template <class T>
  DMH_INLINE void land(const T* state, T* out) const {
    product(spare_, mala_, kTimes, dim_, [&](int64_t i) { return noise_[i] + kick_[i]; });
    for (int64_t i = 0; i < dim_; ++i) out[i] = T(state[i] + spare_[i]);
  }

  const Fused& mala_;
  const int64_t dim_;
  // The first two last from one call of a kernel to the next.
  double *const kick_, *const noise_, *const other_, *const spare_;
};

}  // namespace dmh
