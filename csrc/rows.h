// What one row does in one call, shared by the CPU and the CUDA kernels.
//
// T is the element type. A random walk and MALA have float or double, and their proposals are made
// here. Any other proposal is made in Python, and its states are only copied and compared, as
// unsigned integers of the right size.
#pragma once

#include "proposals.h"

namespace dmh {

DMH_INLINE Outcome decide(double proposed, double correction, double log_ratio, double log_uniform) {
  if (correction != correction) return kDivergent;
  if (proposed != proposed) return kNotANumber;
  if (proposed == INFINITY) return kInfinite;
  if (proposed == -INFINITY) return kImpossible;
  return log_uniform < log_ratio ? kAccepted : kRejected;
}

template <Kind K>
DMH_INLINE double given_correction(const Results& results, int64_t row) {
  return K == kPython && results.extra ? static_cast<const double*>(results.extra)[row] : 0;
}

// MALA's candidates are positions alone, and their gradients come with the results.
template <Kind K>
DMH_INLINE int64_t candidate_width(const Tape& tape) { return K == kLangevin ? tape.dim : tape.width; }

// ---- The primal chain ----

// Draws the accept uniforms of `lanes` transitions. A random walk also gets its increments, and
// MALA its noise, which wait in the tape's proposals until the chain arrives.
template <int Lanes, class T, Kind K>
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

  if constexpr (K != kPython) {
    T* out[Lanes] = {};
    for (int i = 0; i < lanes; ++i) out[i] = row_of<T>(tape.proposals, first + i, tape.width);
    for (int i = 0; i < Lanes; ++i) tag[i] = kPropose;
    fill_lanes<Lanes>(tape.seed, 0, chain, step, tag, true, lanes, tape.dim, out);
    const double* factor = draw.proposal.entries;
    for (int lane = 0; K == kWalk && lane < lanes; ++lane) {
      T* z = out[lane];
      if (!draw.proposal.dense) {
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
template <class T, Kind K>
DMH_INLINE void advance_row(const Primal& primal, const Results& results, int64_t chain) {
  enum { kDepth, kBase, kOnReject, kOnAccept, kColumns };
  const Tape& tape = primal.tape;
  const int64_t width = tape.width, first = chain * primal.nodes;
  T* candidates = row_of<T>(primal.candidates, first, candidate_width<K>(tape));
  [[maybe_unused]] const auto mala = [&] { return Langevin(primal.proposal, primal.scratch, chain, tape.dim); };
  int64_t step = primal.cursor[chain];

  for (int64_t node = 0; results.log_prob && node >= 0 && step < tape.steps; ++step) {
    const int64_t move = chain * tape.steps + step, at = move + chain;
    const double proposed = results.log_prob[first + node];
    T* candidate = row_of<T>(tape.proposals, move, width);
    copy(candidate, candidates + node * width, candidate_width<K>(tape));
    double correction = given_correction<K>(results, first + node);
    if constexpr (K == kLangevin) {
      copy(candidate + tape.dim, row_of<T>(results.extra, chain, tape.dim), tape.dim);
      correction = mala().correction(candidate + tape.dim);
    }
    const double log_ratio = proposed - tape.log_prob[at] + correction;
    const Outcome outcome = decide(proposed, correction, log_ratio, tape.log_uniform[move]);
    const bool accepted = outcome == kAccepted;
    if (K == kLangevin && accepted) mala().accept();
    T* state = row_of<T>(tape.states, at, width);
    copy(state + width, accepted ? candidate : state, width);
    tape.log_prob[at + 1] = accepted ? proposed : tape.log_prob[at];
    tape.proposed_log_prob[move] = proposed;
    tape.log_ratio[move] = outcome <= kAccepted ? log_ratio : -INFINITY;
    tape.outcome[move] = outcome;
    node = primal.tree[node * kColumns + (accepted ? kOnAccept : kOnReject)];
  }
  primal.cursor[chain] = step;

  [[maybe_unused]] const T* state = row_of<T>(tape.states, chain * (tape.steps + 1) + step, width);
  if constexpr (K == kLangevin) {
    if (!results.log_prob) mala().arrive(state);
    if (step < tape.steps)
      mala().propose(state, row_of<T>(tape.proposals, chain * tape.steps + step, width), candidates);
  }
  if constexpr (K == kWalk) {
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

DMH_INLINE Langevin mala_of(const Sweep& sweep, int64_t row) {
  return {sweep.proposal, sweep.pool.scratch, row, sweep.tape.dim};
}

// Makes the row's coupled proposal, and returns whether it is the primal's.
template <class T, Kind K>
DMH_INLINE bool couple_row(const Sweep& sweep, int64_t row, [[maybe_unused]] bool gap_changed) {
  const Tape& tape = sweep.tape;
  const Alternatives& live = sweep.pool.live;
  const int64_t dim = tape.dim, chain = live.chain[row], step = live.step[row];
  if (step == tape.steps) return false;
  const int64_t move = chain * tape.steps + step;
  const Coupling<T> coupling{row_of<T>(tape.states, move + chain, tape.width),
                             row_of<T>(tape.proposals, move, tape.width),
                             row_of<T>(live.states, row, sweep.window * tape.width), dim,
                             tape_uniform(tape, chain, step, make_tag(kCouple, live.age[row]))};
  T* out = row_of<T>(sweep.pool.candidates, row, dim);
  if constexpr (K == kLangevin)
    return mala_of(sweep, row).couple(coupling, out);
  else
    return couple_walk(sweep.proposal, coupling, gap_changed, sweep.pool.scratch + row * (dim + 1), out);
}

// A tape may be extended beside the pool, one transition ahead of it. Those to come have NaN.
DMH_INLINE bool is_decided(const Tape& tape, int64_t step, int64_t move) {
  return step >= tape.steps || tape.proposed_log_prob[move] == tape.proposed_log_prob[move];
}

// Counts f at the row's state, accepts or rejects its candidate and checks for a meeting.
// Returns whether the row has left the pool: met, capped, or at the end of the tape.
template <class T, Kind K>
DMH_INLINE bool settle_row(const Sweep& sweep, const Results& results, int64_t row) {
  const Tape& tape = sweep.tape;
  const Pool& pool = sweep.pool;
  const Alternatives& live = pool.live;
  const int64_t width = tape.width, slot = pool.slot[row];
  double proposed = results.log_prob[row], correction = given_correction<K>(results, row);
  const T* gradient = K == kLangevin ? row_of<T>(results.extra, row, tape.dim) : nullptr;
  double* __restrict__ total = pool.totals + row * sweep.outputs;
  T* y = row_of<T>(live.states, row, sweep.window * width);

  for (;;) {
    const int64_t step = live.step[row], move = live.chain[row] * tape.steps + step, at = move + live.chain[row];
    if (step >= sweep.count_from && (sweep.thin == 1 || (step - sweep.count_from) % sweep.thin == 0)) {
      const double* own = results.values + row * sweep.outputs;
      const double* primal = sweep.values + sweep.value_index[at] * sweep.outputs;
      for (int64_t i = 0; i < sweep.outputs; ++i) total[i] += own[i] - primal[i];
    }
    if (step == tape.steps) break;

    for (int64_t back = sweep.window - 1; back > 0; --back) copy(y + back * width, y + (back - 1) * width, width);
    const T* next = row_of<T>(tape.states, at + 1, width);
    bool accepted = false;
    if (live.streak[row] > 0) {
      // The chains have met, and only the lagged part of the window still differs.
      copy(y, next, width);
    } else {
      if constexpr (K == kLangevin) correction = mala_of(sweep, row).correction(gradient);
      const Outcome outcome =
          decide(proposed, correction, proposed - live.log_prob[row] + correction, tape.log_uniform[move]);
      if (outcome == kInfinite) sweep.counters[kSawInfinity] = 1;
      accepted = outcome == kAccepted;
      const int64_t given = candidate_width<K>(tape);
      if (accepted) copy(y, row_of<T>(pool.candidates, row, given), given), live.log_prob[row] = proposed;
      if (K == kLangevin && accepted) copy(y + given, gradient, given), mala_of(sweep, row).accept();
    }
    const bool moved = accepted || sweep.window > 1;
    pool.moved[row] = moved;
    ++live.step[row], ++live.age[row];
    if (equal(y, next, tape.dim) && ++live.streak[row] == sweep.window) break;
    if (live.age[row] >= sweep.cap) break;

    // With f unchanged and the primal's own proposal next, the tape has all that the next step
    // needs, so the row takes it now. With thinning, f may not have been evaluated at this state.
    if constexpr (K != kPython) {
      if (couple_row<T, K>(sweep, row, moved || tape.outcome[move] == kAccepted) && !moved && sweep.thin == 1 &&
          is_decided(tape, step + 2, move + 2)) {
        proposed = tape.proposed_log_prob[move + 1];
        gradient = row_of<T>(tape.proposals, move + 1, width) + tape.dim;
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

template <class T, Kind K>
DMH_INLINE void refill_row(const Sweep& sweep, int64_t row, int64_t slot) {
  sweep.pool.slot[row] = slot;
  sweep.pool.moved[row] = 1;
  copy_alternative<T>(sweep, sweep.pool.live, row, sweep.waiting, slot);
  if constexpr (K == kLangevin)
    mala_of(sweep, row).arrive(row_of<T>(sweep.pool.live.states, row, sweep.window * sweep.tape.width));
  if constexpr (K != kPython) couple_row<T, K>(sweep, row, true);
}

}  // namespace dmh
