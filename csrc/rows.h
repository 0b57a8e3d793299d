// The arithmetic of one row, shared by the CPU and the CUDA kernels.
//
// T is the element type. A random walk (Walk = true) has float or double, and its proposals are
// made here. Any other proposal is made in Python, and its states are only copied and compared, as
// unsigned integers of the right size.
#pragma once

#include "random.h"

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

DMH_INLINE Outcome decide(double proposed, double correction, double log_ratio, double log_uniform) {
  if (correction != correction) return kDivergent;
  if (proposed != proposed) return kNotANumber;
  if (proposed == INFINITY) return kInfinite;
  if (proposed == -INFINITY) return kImpossible;
  return log_uniform < log_ratio ? kAccepted : kRejected;
}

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

// ---- The primal chain ----

// Draws the accept uniforms of `lanes` transitions. A random walk also gets its increments, which
// wait in the tape's proposals until the chain arrives.
template <int Lanes, class T, bool Walk>
DMH_INLINE void draw_rows(const Draw& draw, int64_t first, int lanes) {
  const Tape& tape = draw.tape;
  uint32_t chain[Lanes] = {}, step[Lanes] = {}, tag[Lanes];
  double* uniform[Lanes] = {};
  for (int64_t i = 0, c = first / tape.steps, n = first % tape.steps; i < lanes; ++i) {
    chain[i] = tape.chain_ids[c], step[i] = tape.first_step + n;
    uniform[i] = tape.log_uniform + first + i;
    if (++n == tape.steps) n = 0, ++c;
  }
  for (int i = 0; i < Lanes; ++i) tag[i] = kAccept;
  fill_lanes<Lanes>(tape.seed, 0, chain, step, tag, false, lanes, 1, uniform);
  for (int i = 0; i < lanes; ++i) tape.log_uniform[first + i] = log_positive(tape.log_uniform[first + i]);

  if constexpr (Walk) {
    T* out[Lanes] = {};
    for (int i = 0; i < lanes; ++i) out[i] = row_of<T>(tape.proposals, first + i, tape.dim);
    for (int i = 0; i < Lanes; ++i) tag[i] = kPropose;
    fill_lanes<Lanes>(tape.seed, 0, chain, step, tag, true, lanes, tape.dim, out);
    const double* factor = draw.factor.entries;
    for (int lane = 0; lane < lanes; ++lane) {
      T* z = out[lane];
      if (!draw.factor.dense) {
        for (int64_t i = 0; i < tape.dim; ++i) z[i] = T(factor[i] * z[i]);
        continue;
      }
      // The factor is lower triangular, so the product can overwrite z from the last entry up.
      for (int64_t i = tape.dim - 1; i >= 0; --i)
        z[i] = T(sum(i + 1, [&](int64_t j) { return factor[i * tape.dim + j] * z[j]; }));
    }
  }
}

// Takes one chain down the tree of evaluated candidates, then lays out the next tree.
template <class T, bool Walk>
DMH_INLINE void advance_row(const Primal& primal, const Results& results, int64_t chain) {
  enum { kDepth, kBase, kOnReject, kOnAccept, kColumns };
  const Tape& tape = primal.tape;
  const int64_t width = tape.width, first = chain * primal.nodes;
  T* candidates = row_of<T>(primal.candidates, first, width);
  int64_t step = primal.cursor[chain];

  for (int64_t node = 0; results.log_prob && node >= 0 && step < tape.steps; ++step) {
    const int64_t move = chain * tape.steps + step, at = move + chain;
    const double proposed = results.log_prob[first + node];
    const double correction = results.correction ? results.correction[first + node] : 0;
    const double log_ratio = proposed - tape.log_prob[at] + correction;
    const Outcome outcome = decide(proposed, correction, log_ratio, tape.log_uniform[move]);
    const bool accepted = outcome == kAccepted;
    const T* candidate = candidates + node * width;
    T* state = row_of<T>(tape.states, at, width);
    copy(row_of<T>(tape.proposals, move, width), candidate, width);
    copy(state + width, accepted ? candidate : state, width);
    tape.log_prob[at + 1] = accepted ? proposed : tape.log_prob[at];
    tape.proposed_log_prob[move] = proposed;
    tape.log_ratio[move] = outcome <= kAccepted ? log_ratio : -INFINITY;
    tape.outcome[move] = outcome;
    node = primal.tree[node * kColumns + (accepted ? kOnAccept : kOnReject)];
  }
  primal.cursor[chain] = step;

  if constexpr (Walk) {
    const T* state = row_of<T>(tape.states, chain * (tape.steps + 1) + step, width);
    for (int64_t node = 0; node < primal.nodes; ++node) {
      const int64_t* plan = primal.tree + node * kColumns;
      if (step + plan[kDepth] >= tape.steps) continue;
      const T* base = plan[kBase] < 0 ? state : candidates + plan[kBase] * width;
      const T* increment = row_of<T>(tape.proposals, chain * tape.steps + step + plan[kDepth], width);
      T* __restrict__ out = candidates + node * width;
      for (int64_t i = 0; i < width; ++i) out[i] = base[i] + increment[i];
    }
  }
}

// ---- The pool of alternatives ----

template <class T>
DMH_INLINE void copy_alternative(const Sweep& sweep, const Alternatives& to, int64_t i,
                                 const Alternatives& from, int64_t j) {
  const int64_t size = sweep.window * sweep.tape.width;
  to.chain[i] = from.chain[j], to.step[i] = from.step[j], to.age[i] = from.age[j];
  to.streak[i] = from.streak[j], to.log_prob[i] = from.log_prob[j];
  copy(row_of<T>(to.states, i, size), row_of<T>(from.states, j, size), size);
}

// out = precision * (y - x), `Width` entries at a time. The last block overlaps its neighbour.
template <int Width, class T>
DMH_INLINE void dense_pull(double* __restrict__ out, const double* precision, const T* y, const T* x, int64_t dim) {
  for (int64_t next = 0; next < dim; next += Width) {
    const int64_t first = next + Width <= dim ? next : dim - Width;
    double block[Width] = {};
    for (int64_t j = 0; j < dim; ++j) {
      const double gap = double(y[j]) - x[j], *column = precision + j * dim + first;
      DMH_SIMD
      for (int i = 0; i < Width; ++i) block[i] += column[i] * gap;
    }
    for (int i = 0; i < Width; ++i) out[first + i] = block[i];
  }
}

// Makes a random walk's coupled proposal, and returns whether it is the primal's. `pull` holds
// precision * gap and then <gap, pull>; it changes only when one of the two chains has moved.
template <class T>
DMH_INLINE bool couple_row(const Sweep& sweep, int64_t row, bool gap_changed) {
  const Tape& tape = sweep.tape;
  const Alternatives& live = sweep.pool.live;
  const int64_t dim = tape.dim, chain = live.chain[row], step = live.step[row];
  if (step == tape.steps) return false;
  const double uniform = tape_uniform(tape, chain, step, make_tag(kCouple, live.age[row]));
  const int64_t move = chain * tape.steps + step;
  const T *x = row_of<T>(tape.states, move + chain, dim), *proposed = row_of<T>(tape.proposals, move, dim);
  const T* y = row_of<T>(live.states, row, sweep.window * dim);
  double* pull = sweep.pool.pull + row * (dim + 1);
  T* __restrict__ out = row_of<T>(sweep.pool.candidates, row, dim);

  if (gap_changed) {
    const double* precision = sweep.precision.entries;
    if (!sweep.precision.dense)
      for (int64_t i = 0; i < dim; ++i) pull[i] = precision[i] * (double(y[i]) - x[i]);
    else if (dim >= 16)
      dense_pull<16>(pull, precision, y, x, dim);
    else if (dim >= 8)
      dense_pull<8>(pull, precision, y, x, dim);
    else
      dense_pull<1>(pull, precision, y, x, dim);
    pull[dim] = sum(dim, [&](int64_t i) { return pull[i] * (double(y[i]) - x[i]); });
  }
  const double along = sum(dim, [&](int64_t i) { return pull[i] * (double(proposed[i]) - x[i]); });
  if (proposals_meet(along, pull[dim], uniform)) return copy(out, proposed, dim), true;
  const double multiple = reflection(along, pull[dim]);
  for (int64_t i = 0; i < dim; ++i) out[i] = T(proposed[i] + multiple * (double(y[i]) - x[i]));
  return false;
}

// Counts f at the row's state, accepts or rejects its candidate and checks for a meeting.
// Returns whether the row has left the pool: met, capped, or at the end of the tape.
template <class T, bool Walk>
DMH_INLINE bool settle_row(const Sweep& sweep, const Results& results, int64_t row) {
  const Tape& tape = sweep.tape;
  const Pool& pool = sweep.pool;
  const Alternatives& live = pool.live;
  const int64_t width = tape.width, slot = pool.slot[row];
  const double correction = results.correction ? results.correction[row] : 0;
  double proposed = results.log_prob[row];
  double* __restrict__ total = pool.totals + row * sweep.outputs;
  T* y = row_of<T>(live.states, row, sweep.window * width);

  for (;;) {
    const int64_t step = live.step[row], move = live.chain[row] * tape.steps + step, at = move + live.chain[row];
    if (step >= sweep.count_from && (sweep.thin == 1 || (step - sweep.count_from) % sweep.thin == 0)) {
      const double* own = results.values + row * sweep.outputs;
      const double* primal = sweep.values + sweep.value_index[at] * sweep.outputs;
      for (int64_t i = 0; i < sweep.outputs; ++i) total[i] += own[i] - primal[i];
    }
    if (step == tape.steps || live.age[row] >= sweep.cap) break;

    for (int64_t back = sweep.window - 1; back > 0; --back) copy(y + back * width, y + (back - 1) * width, width);
    const T* next = row_of<T>(tape.states, at + 1, width);
    bool accepted = false;
    if (live.streak[row] > 0) {
      // The chains have met, and only the lagged part of the window still differs.
      copy(y, next, width);
    } else {
      const Outcome outcome =
          decide(proposed, correction, proposed - live.log_prob[row] + correction, tape.log_uniform[move]);
      if (outcome == kInfinite) sweep.counters[kSawInfinity] = 1;
      accepted = outcome == kAccepted;
      if (accepted) copy(y, row_of<T>(pool.candidates, row, width), width), live.log_prob[row] = proposed;
    }
    const bool moved = pool.moved[row] = accepted || sweep.window > 1;
    ++live.step[row], ++live.age[row];
    if (equal(y, next, tape.dim) && ++live.streak[row] == sweep.window) break;

    // With f unchanged and the primal's own proposal next, the tape has all that the next step
    // needs, so the row takes it now. With thinning, f may not have been evaluated at this state.
    if constexpr (Walk) {
      if (couple_row<T>(sweep, row, moved || tape.outcome[move] == kAccepted) && !moved && sweep.thin == 1) {
        proposed = tape.proposed_log_prob[move + 1];
        continue;
      }
    }
    return false;
  }
  copy_alternative<T>(sweep, sweep.waiting, slot, live, row);
  for (int64_t i = 0; i < sweep.outputs; ++i) sweep.totals[slot * sweep.outputs + i] = total[i], total[i] = 0;
  pool.slot[row] = -1;
  return true;
}

template <class T, bool Walk>
DMH_INLINE void refill_row(const Sweep& sweep, int64_t row, int64_t slot) {
  sweep.pool.slot[row] = slot;
  sweep.pool.moved[row] = 1;
  copy_alternative<T>(sweep, sweep.pool.live, row, sweep.waiting, slot);
  if constexpr (Walk) couple_row<T>(sweep, row, true);
}

}  // namespace dmh
