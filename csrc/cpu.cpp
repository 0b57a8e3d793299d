// The CPU kernels: loops over the rows of rows.h, and the scalar program.
//
// Threads come from OpenMP, whose runtime torch has already loaded, so both share one thread pool.
#include <algorithm>
#include <vector>

#include "entry.h"
#include "rows.h"
#include "scalar_program.h"

// The loader picks the AVX2 or the baseline version, so one build runs on any x86-64 machine.
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && !defined(DMH_BASELINE)
#define DMH_CLONES __attribute__((target_clones("avx2", "default"), flatten))
#else
#define DMH_CLONES
#endif

namespace dmh {
namespace {

constexpr int kLanes = 32;
// Below this many elements, waking a second thread costs more than it saves.
constexpr int64_t kGrain = 4096;
// Neighbouring rows read distant parts of the tape, which the hardware cannot predict.
constexpr int64_t kLookAhead = 4;

template <class Body>
int parallel(int64_t rows, int64_t row_cost, int64_t threads, Body body) {
  const int parts = int(std::clamp<int64_t>(rows * (row_cost + 8) / kGrain, 1, threads));
  if (parts == 1) return body(0, rows), 0;
  // The team keeps torch's size even with fewer parts: resizing it would restart threads.
#pragma omp parallel for num_threads(int(threads)) schedule(static)
  for (int part = 0; part < parts; ++part) body(rows * part / parts, rows * (part + 1) / parts);
  return 0;
}

template <class T>
DMH_INLINE void prefetch([[maybe_unused]] const T* start, [[maybe_unused]] int64_t size) {
#if defined(__GNUC__)
  const int64_t bytes = std::min<int64_t>(size * sizeof(T), 256);
  for (int64_t i = 0; i < bytes; i += 64) __builtin_prefetch(reinterpret_cast<const char*>(start) + i);
  __builtin_prefetch(reinterpret_cast<const char*>(start) + bytes - 1);
#endif
}

DMH_CLONES void noise_range(const Noise& noise, int64_t begin, int64_t end) {
  for (; begin < end; begin += kLanes) noise_rows<kLanes>(noise, begin, std::min<int64_t>(kLanes, end - begin));
}

template <class T>
DMH_CLONES void reflect_range(const Reflection& reflection, int64_t begin, int64_t end) {
  for (int64_t row = begin; row < end; ++row) reflect_row<T>(reflection, row);
}

template <class T, Kind K>
DMH_CLONES void draw_range(const Draw& draw, int64_t begin, int64_t end) {
  for (; begin < end; begin += kLanes) draw_rows<kLanes, T, K>(draw, begin, std::min<int64_t>(kLanes, end - begin));
}

template <class T, Kind K>
DMH_CLONES void advance_range(const Primal primal, const Results results, int64_t begin, int64_t end) {
  const Tape& tape = primal.tape;
  for (int64_t chain = begin; chain < end; ++chain) {
    const int64_t ahead = chain + kLookAhead;
    if (ahead < end && primal.cursor[ahead] + 1 < tape.steps) {
      const int64_t move = ahead * tape.steps + primal.cursor[ahead];
      prefetch(row_of<T>(tape.states, move + ahead, tape.width), 2 * tape.width);
      prefetch(row_of<T>(tape.proposals, move, tape.width), 2 * tape.width);
      prefetch(tape.log_prob + move + ahead, 1), prefetch(tape.log_uniform + move, 1);
      prefetch(tape.proposed_log_prob + move, 1), prefetch(tape.log_ratio + move, 1);
      prefetch(tape.outcome + move, 1);
    }
    advance_row<T, K>(primal, results, chain);
  }
}

template <class T, Kind K>
DMH_CLONES void settle_range(const Sweep sweep, const Results results, int64_t begin, int64_t end) {
  const Tape& tape = sweep.tape;
  const Pool& pool = sweep.pool;
  for (int64_t row = begin; row < end; ++row) {
    const int64_t ahead = row + kLookAhead, further = ahead + kLookAhead;
    if (further < end && pool.slot[further] >= 0)
      prefetch(sweep.value_index + pool.live.chain[further] * (tape.steps + 1) + pool.live.step[further], 1);
    if (ahead < end && pool.slot[ahead] >= 0 && pool.live.step[ahead] + 1 < tape.steps) {
      const int64_t move = pool.live.chain[ahead] * tape.steps + pool.live.step[ahead];
      const int64_t at = move + pool.live.chain[ahead];
      prefetch(row_of<T>(tape.states, at + 1, tape.width), K == kLangevin ? tape.width : tape.dim);
      if (K != kPython) prefetch(row_of<T>(tape.proposals, move + 1, tape.width), tape.dim);
      prefetch(sweep.values + sweep.value_index[at] * sweep.outputs, sweep.outputs);
      prefetch(tape.log_uniform + move, 1), prefetch(tape.outcome + move, 1);
    }
    if (pool.slot[row] >= 0) settle_row<T, K>(sweep, results, row);
  }
}

template <class T, Kind K>
DMH_CLONES void refill_range(const Sweep& sweep, const int64_t* rows, int64_t first_slot, int64_t begin, int64_t end) {
  for (int64_t i = begin; i < end; ++i) refill_row<T, K>(sweep, rows[i], first_slot + i);
}

template <class T, Kind K>
int run_draw(const Draw& draw, int64_t threads) {
  return parallel(draw.end - draw.begin, K != kPython ? 4 * draw.tape.dim : 1, threads, [&](int64_t begin, int64_t end) {
    draw_range<T, K>(draw, draw.begin + begin, draw.begin + end);
  });
}

template <class T, Kind K>
int run_advance(const Primal& primal, const Results& results, int64_t threads) {
  return parallel(primal.tape.chains, primal.nodes * primal.tape.width, threads,
                  [&](int64_t begin, int64_t end) { advance_range<T, K>(primal, results, begin, end); });
}

template <class T, Kind K>
int run_sweep(const Sweep& sweep, const Results& results, int64_t threads) {
  const Pool& pool = sweep.pool;
  const int64_t cost = 2 * sweep.tape.width + sweep.outputs;
  if (results.log_prob)
    parallel(pool.rows, cost, threads,
             [&](int64_t begin, int64_t end) { settle_range<T, K>(sweep, results, begin, end); });

  // Free rows take the waiting alternatives in order, so the layout never depends on thread timing.
  thread_local std::vector<int64_t> free_rows;
  free_rows.clear();
  for (int64_t row = 0; row < pool.rows; ++row)
    if (pool.slot[row] < 0) free_rows.push_back(row);
  const int64_t* rows = free_rows.data();
  const int64_t vacant = free_rows.size(), loaded = sweep.counters[kLoaded];
  const int64_t taken = std::min(vacant, sweep.count - loaded);
  sweep.counters[kLoaded] = loaded + taken;
  sweep.counters[kRetired] = loaded - (pool.rows - vacant);
  return parallel(taken, 2 * cost, threads,
                  [&](int64_t begin, int64_t end) { refill_range<T, K>(sweep, rows, loaded, begin, end); });
}

// Over blocks of as many rows as a register has lanes.
template <class T>
DMH_CLONES void program_range(const scalar::Program& program, const scalar::Buffers<T> io, int64_t rows, int64_t begin,
                              int64_t end, scalar::Register* file) {
  for (int64_t first = begin * scalar::kLanes; first < end * scalar::kLanes; first += scalar::kLanes)
    program.run(io, first, int(std::min<int64_t>(scalar::kLanes, rows - first)), file);
}

template <class T>
void run_program(const scalar::Program& program, int64_t rows, const void* inputs, double* heads, void* tails,
                 int64_t threads) {
  const scalar::Buffers<T> io{static_cast<const T*>(inputs), heads, static_cast<T*>(tails)};
  parallel((rows + scalar::kLanes - 1) / scalar::kLanes, program.cost, threads, [&](int64_t begin, int64_t end) {
    thread_local std::vector<scalar::Register> file;
    if (int64_t(file.size()) < program.registers) file.resize(program.registers);
    program_range(program, io, rows, begin, end, file.data());
  });
}

}  // namespace
}  // namespace dmh

using namespace dmh;

DMH_KERNEL(noise, Noise) {
  return parallel(record->rows, 2 * record->count, launch,
                  [&](int64_t begin, int64_t end) { noise_range(*record, begin, end); });
}

DMH_KERNEL(reflect, Reflection) {
  return parallel(record->rows, record->dim, launch, [&](int64_t begin, int64_t end) {
    itemsize == 4 ? reflect_range<float>(*record, begin, end) : reflect_range<double>(*record, begin, end);
  });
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

// ---- The scalar program. Nodes are int64 here, as Python's tensors of them are. ----

DMH_EXPORT scalar::Graph* dmh_graph() { return new scalar::Graph; }

DMH_EXPORT void dmh_free_graph(scalar::Graph* graph) { delete graph; }

DMH_EXPORT void dmh_constants(scalar::Graph* graph, int64_t count, const double* values, int64_t* out) {
  for (int64_t i = 0; i < count; ++i) out[i] = graph->constant(values[i]);
}

// `operands` is (width, count). An operation of two operands is folded over a greater width. The name
// "single" rounds to float32. Returns the size of the graph, or -1 for an unknown name.
DMH_EXPORT int64_t dmh_apply(scalar::Graph* graph, const char* name, int64_t width, int64_t count,
                             const int64_t* operands, int64_t* out) {
  int op = 0;
  while (op < scalar::kOutput && strcmp(scalar::kTraits[op].name, name)) ++op;
  if (op == scalar::kOutput && strcmp(name, "single")) return -1;
  for (int64_t i = 0; i < count; ++i) {
    const auto at = [&](int64_t place) { return int32_t(place < width ? operands[place * count + i] : 0); };
    int32_t id = at(0);
    if (op == scalar::kOutput)
      id = graph->rounded(id);
    else if (scalar::kTraits[op].operands != 2)
      id = graph->make(scalar::Operation(op), id, at(1), at(2));
    else
      for (int64_t place = 1; place < width; ++place) id = graph->make(scalar::Operation(op), id, at(place));
    out[i] = id;
  }
  return graph->nodes.size();
}

DMH_EXPORT void dmh_gradient(scalar::Graph* graph, int64_t output, int64_t count, const int64_t* inputs, int64_t* out) {
  const std::vector<int32_t> adjoint = graph->adjoints(int32_t(output));
  for (int64_t i = 0; i < count; ++i) out[i] = adjoint[inputs[i]];
}

DMH_EXPORT scalar::Program* dmh_program(const scalar::Graph* graph, const int64_t* outputs, int64_t inputs,
                                        int64_t heads, int64_t tails) {
  return new scalar::Program(*graph, outputs, inputs, heads, tails);
}

DMH_EXPORT void dmh_free_program(scalar::Program* program) { delete program; }

DMH_EXPORT int64_t dmh_program_cost(const scalar::Program* program) { return program->cost; }

DMH_EXPORT void dmh_run_program(const scalar::Program* program, int64_t rows, const void* inputs, double* heads,
                                void* tails, int64_t itemsize, int64_t threads) {
  (itemsize == 4 ? run_program<float> : run_program<double>)(*program, rows, inputs, heads, tails, threads);
}
