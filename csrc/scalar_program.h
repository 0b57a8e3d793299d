// Runs part of a scalar graph on many rows at once, one row in each lane of its registers.
#pragma once

#include "scalar_graph.h"

namespace dmh::scalar {

// Enough that choosing the next step costs little beside taking it.
constexpr int kLanes = 32;

struct Step {
  Operation op;
  bool single, immediate;  // whether b is `number` rather than a register
  int32_t out, a, b, c;    // an input's column is in a, and an output's in out
  double number;
};

struct alignas(64) Register {
  double lane[kLanes];
};

// Matrices of rows. The first `heads` outputs are float64, and the others have the inputs' type.
template <class T>
struct Buffers {
  const T* inputs;
  double* heads;
  T* tails;
};

struct Program {
  std::vector<Step> steps;
  int64_t inputs, heads, tails, registers = 1, cost = 0;

  Program(const Graph& graph, const int64_t* outputs, int64_t inputs, int64_t heads, int64_t tails)
      : inputs(inputs), heads(heads), tails(tails) {
    std::vector<Node> nodes = graph.nodes;
    std::vector<int32_t> roots;
    for (int64_t column = 0; column < heads + tails; ++column) {
      roots.push_back(int32_t(nodes.size()));
      nodes.push_back({kOutput, false, {int32_t(outputs[column]), int32_t(column), 0}});
    }
    std::vector<int32_t> uses = uses_of(nodes, roots);
    for (size_t id = 0; id < nodes.size(); ++id)
      if (uses[id] && nodes[id].op == k_add) fuse(nodes, nodes[id], uses);
    uses = uses_of(nodes, roots);

    std::vector<char> seen(nodes.size());
    std::vector<int32_t> order;
    roots.insert(roots.begin() + heads, graph.backward.begin(), graph.backward.end());
    for (const int32_t root : roots)
      if (uses[root] || nodes[root].op == kOutput) Graph::visit(nodes, root, seen, order);
    allocate(nodes, order, uses);
  }

  template <class T>
  DMH_INLINE void run(const Buffers<T>& io, int64_t first, int count, Register* file) const {
    for (const Step& step : steps) {
      double* __restrict__ out = file[step.op == kOutput ? 0 : step.out].lane;
      switch (step.op) {
#define DMH_COLUMN(name, ...)                                                                 \
  case k_##name:                                                                              \
    step.immediate ? apply<k_##name, true>(step, file, out) : apply<k_##name, false>(step, file, out); \
    break;
        DMH_OPERATIONS(DMH_COLUMN)
#undef DMH_COLUMN
        case kConstant:
          for (int i = 0; i < kLanes; ++i) out[i] = step.number;
          break;
        case kInput:
          // Spare lanes repeat the last row.
          for (int i = 0; i < kLanes; ++i) out[i] = io.inputs[(first + std::min(i, count - 1)) * inputs + step.a];
          break;
        case kOutput:
          const double* value = file[step.a].lane;
          if (step.out < heads)
            for (int i = 0; i < count; ++i) io.heads[(first + i) * heads + step.out] = value[i];
          else
            for (int i = 0; i < count; ++i) io.tails[(first + i) * tails + step.out - heads] = T(value[i]);
      }
      if (step.single)
        for (int i = 0; i < kLanes; ++i) out[i] = float(out[i]);
    }
  }

 private:
  static bool is_immediate(const std::vector<Node>& nodes, const Node& node, int place) {
    return place == 1 && nodes[node.operand[1]].op == kConstant;
  }

  // How often each node is read from a register. Operands come before the nodes that use them.
  static std::vector<int32_t> uses_of(const std::vector<Node>& nodes, const std::vector<int32_t>& roots) {
    std::vector<int32_t> uses(nodes.size());
    for (const int32_t root : roots) uses[root] = 1;
    for (size_t id = nodes.size(); id--;)
      for (int place = 0; uses[id] && place < nodes[id].operands(); ++place)
        uses[nodes[id].operand[place]] += !is_immediate(nodes, nodes[id], place);
    return uses;
  }

  static void fuse(const std::vector<Node>& nodes, Node& sum, const std::vector<int32_t>& uses) {
    for (const int place : {1, 0}) {
      const int32_t id = sum.operand[place], other = sum.operand[1 - place];
      if (nodes[id].op != k_mul || nodes[id].single || uses[id] > 1 || nodes[other].op == kConstant) continue;
      sum = {k_muladd, sum.single, {nodes[id].operand[0], nodes[id].operand[1], other}};
      return;
    }
  }

  // The register that was freed last is reused first, since it is still in the cache.
  void allocate(const std::vector<Node>& nodes, const std::vector<int32_t>& order, std::vector<int32_t>& uses) {
    std::vector<int32_t> home(nodes.size()), free;
    for (const int32_t id : order) {
      if (!uses[id]) continue;
      const Node& node = nodes[id];
      const bool immediate = node.operands() > 1 && is_immediate(nodes, node, 1);
      if (node.op != kOutput && free.empty()) free.push_back(int32_t(registers++));
      if (node.op != kOutput) home[id] = free.back(), free.pop_back();
      int32_t from[3] = {node.op == kInput ? node.operand[0] : 0, 0, 0};
      for (int place = 0; place < node.operands(); ++place) {
        if (is_immediate(nodes, node, place)) continue;
        from[place] = home[node.operand[place]];
        if (!--uses[node.operand[place]]) free.push_back(from[place]);
      }
      const double number = immediate ? nodes[node.operand[1]].constant() : node.op == kConstant ? node.constant() : 0;
      const int32_t out = node.op == kOutput ? node.operand[1] : home[id];
      steps.push_back({node.op, node.single, immediate, out, from[0], from[1], from[2], number});
      cost += kTraits[node.op].cost + node.single;
    }
  }

  template <Operation op, bool immediate>
  DMH_INLINE static void apply(const Step& step, const Register* file, double* __restrict__ out) {
    if constexpr (!immediate || kTraits[op].operands > 1) {
      const double *a = file[step.a].lane, *b = file[step.b].lane, *c = file[step.c].lane, number = step.number;
      DMH_SIMD
      for (int i = 0; i < kLanes; ++i) out[i] = usual_value<op>(a[i], immediate ? number : b[i], c[i]);
      if constexpr (has_slow_path(op))
        for (int i = 0; i < kLanes; ++i)
          if (!e::is_ordinary(a[i])) out[i] = slow_value(op, a[i], immediate ? number : b[i]);
    }
  }
};

}  // namespace dmh::scalar
