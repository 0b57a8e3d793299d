// A function as a graph of operations on single numbers, with its gradients as more of that graph.
#pragma once

#include <algorithm>
#include <cstring>
#include <vector>

#include "elementary.h"

namespace dmh::scalar {

namespace e = elementary;

// The one table. Each row has a name, the number of operands, a cost in simple steps, the value,
// and what the result's adjoint g adds to those of the operands a, b and c. The result is r.
// A truth value is 0 or 1. Slopes at kinks and ties are torch's.
#define DMH_OPERATIONS(X)                                                                          \
  X(add, 2, 1, a + b, g, g, none)                                                                  \
  X(sub, 2, 1, a - b, g, -g, none)                                                                 \
  X(rsub, 2, 1, b - a, -g, g, none)                                                                \
  X(mul, 2, 1, a * b, g * b, g * a, none)                                                          \
  X(muladd, 3, 1, a * b + c, g * b, g * a, g)                                                      \
  X(div, 2, 3, a / b, g * (1 / b), g * r * (-1 / b), none)                                         \
  X(neg, 1, 1, -a, -g, none, none)                                                                 \
  X(abs, 1, 1, std::fabs(a), g * F(sign, a), none, none)                                           \
  X(sign, 1, 1, (a > 0 ? 1. : 0.) - (a < 0 ? 1. : 0.), none, none, none)                           \
  X(maximum, 2, 1, e::max(a, b), share(g, F(lt, a, b), F(eq, a, b)), share(g, F(gt, a, b), F(eq, a, b)), none) \
  X(minimum, 2, 1, e::min(a, b), share(g, F(gt, a, b), F(eq, a, b)), share(g, F(lt, a, b), F(eq, a, b)), none) \
  X(lt, 2, 1, a < b ? 1. : 0., none, none, none)                                                   \
  X(le, 2, 1, a <= b ? 1. : 0., none, none, none)                                                  \
  X(gt, 2, 1, a > b ? 1. : 0., none, none, none)                                                   \
  X(ge, 2, 1, a >= b ? 1. : 0., none, none, none)                                                  \
  X(eq, 2, 1, a == b ? 1. : 0., none, none, none)                                                  \
  X(ne, 2, 1, a != b ? 1. : 0., none, none, none)                                                  \
  X(unless, 3, 1, a != 0 ? c : b, none, F(unless, a, g, K(0)), F(unless, a, K(0), g))             \
  X(detach, 1, 1, a, none, none, none)                                                             \
  X(floor, 1, 1, std::floor(a), none, none, none)                                                  \
  X(trunc, 1, 1, std::trunc(a), none, none, none)                                                  \
  X(round, 1, 1, std::nearbyint(a), none, none, none)                                              \
  X(sqrt, 1, 5, std::sqrt(a), g * (0.5 / r), none, none)                                           \
  X(exp, 1, 10, e::exp(a), g * r, none, none)                                                      \
  X(expm1, 1, 10, e::expm1(a), g * (r + K(1)), none, none)                                         \
  X(log, 1, 12, e::log(a), g * (1 / a), none, none)                                                \
  X(log1p, 1, 15, e::log1p(a), g * (1 / (a + K(1))), none, none)                                   \
  X(sigmoid, 1, 12, e::sigmoid(a), g * (K(1) - r) * r, none, none)                                 \
  X(softplus, 2, 15, e::softplus(a, b), g * F(div, F(unless, F(gt, a, K(0)), b, K(1)), b + K(1)), none, none) \
  X(tanh, 1, 14, e::tanh(a), g * (K(1) - r * r), none, none)                                       \
  X(pow, 2, 25, e::pow(a, b), F(unless, F(ne, b, K(0)), K(0), g * b * F(pow, a, b - K(1))),        \
    g * F(unless, F(maximum, F(ne, a, K(0)), F(lt, b, K(0))), K(0), r * F(log, a)), none)          \
  X(lgamma, 1, 35, e::lgamma(a), g * F(digamma, a), none, none)                                    \
  X(digamma, 1, 30, e::digamma(a), K(e::kNaN), none, none)                                         \
  X(fmod, 2, 100, std::fmod(a, b), g, -g * F(trunc, F(div, a, b)), none)                           \
  X(sin, 1, 80, std::sin(a), g * F(cos, a), none, none)                                            \
  X(cos, 1, 80, std::cos(a), -g * F(sin, a), none, none)                                           \
  X(atan, 1, 80, std::atan(a), g * (1 / (a * a + K(1))), none, none)                               \
  X(erf, 1, 80, std::erf(a), g * K(1.1283791670955126) * F(exp, -(a * a)), none, none)             \
  X(erfc, 1, 80, std::erfc(a), g * K(-1.1283791670955126) * F(exp, -(a * a)), none, none)

#define DMH_COLUMN(name, ...) k_##name,
enum Operation : uint8_t { DMH_OPERATIONS(DMH_COLUMN) kConstant, kInput, kOutput };
#undef DMH_COLUMN

struct Traits {
  const char* name;
  int operands, cost;
};
#define DMH_COLUMN(name, operands, cost, ...) {#name, operands, cost},
constexpr Traits kTraits[] = {DMH_OPERATIONS(DMH_COLUMN){"", 0, 1}, {"input", 0, 4}, {"", 1, 4}};
#undef DMH_COLUMN

template <Operation>
DMH_INLINE double usual_value(double a, double b, double c);
#define DMH_COLUMN(name, operands, cost, value, ...)                                                 \
  template <>                                                                                        \
  DMH_INLINE double usual_value<k_##name>(double a, [[maybe_unused]] double b, [[maybe_unused]] double c) { \
    return value;                                                                                    \
  }
DMH_OPERATIONS(DMH_COLUMN)
#undef DMH_COLUMN

constexpr bool has_slow_path(Operation op) { return op == k_pow || op == k_lgamma || op == k_digamma; }

inline double slow_value(Operation op, double a, double b) {
  return op == k_pow ? std::pow(a, b) : op == k_lgamma ? e::slow_lgamma(a) : e::slow_digamma(a);
}

inline double value_of(Operation op, double a, double b, double c) {
  if (has_slow_path(op) && !e::is_ordinary(a)) return slow_value(op, a, b);
  switch (op) {
#define DMH_COLUMN(name, ...) \
  case k_##name:              \
    return usual_value<k_##name>(a, b, c);
    DMH_OPERATIONS(DMH_COLUMN)
#undef DMH_COLUMN
    default:
      return a;
  }
}

// A constant holds its bits in the first two operands, and an input its column in the first.
struct Node {
  Operation op;
  bool single;  // whether its value is rounded to float32
  int32_t operand[3];

  int operands() const { return kTraits[op].operands; }
  double constant() const {
    double value;
    memcpy(&value, operand, sizeof value);
    return value;
  }
  bool operator==(const Node& other) const {
    return op == other.op && single == other.single && !memcmp(operand, other.operand, sizeof operand);
  }
};

// Equal nodes are stored once. Node 0 is the constant 0.
class Graph {
 public:
  std::vector<Node> nodes;
  // The adjoints, in an order that finishes with each value soon after it is needed.
  std::vector<int32_t> backward;

  Graph() { constant(0); }

  int32_t constant(double value) {
    Node node{kConstant, false, {}};
    memcpy(node.operand, &value, sizeof value);
    return stored(node);
  }

  int32_t rounded(int32_t id) {
    Node node = nodes[id];
    if (node.op == kConstant) return constant(float(node.constant()));
    // A second node for an input would take away its gradient.
    if (node.op == kInput) node = {k_add, false, {id, 0, 0}};
    return node.single = true, stored(node);
  }

  // A step can take a constant as its second operand, so that is where one goes if it can.
  int32_t make(Operation op, int32_t a, int32_t b = 0, int32_t c = 0) {
    if (op == kInput) return stored({op, false, {a, 0, 0}});
    const auto is = [&](int32_t id, double value) { return is_constant(id) && nodes[id].constant() == value; };
    if (op == k_unless && is_constant(a)) return is(a, 0) ? b : c;
    if (is_constant(a) && is_constant(b) && is_constant(c))
      return constant(value_of(op, nodes[a].constant(), nodes[b].constant(), nodes[c].constant()));
    if (is_constant(a) && swapped(op) != kConstant) return make(swapped(op), b, a);
    if (((op == k_add || op == k_sub) && is(b, 0)) || ((op == k_mul || op == k_div) && is(b, 1))) return a;
    if (op == k_neg && nodes[a].op == k_neg && !nodes[a].single) return nodes[a].operand[0];
    if (op == k_add && nodes[b].op == k_neg && !nodes[b].single) return make(k_sub, a, nodes[b].operand[0]);
    return stored({op, false, {a, b, c}});
  }

  bool is_constant(int32_t id) const { return nodes[id].op == kConstant; }

  // Appends what `root` needs and `seen` lacks, depth first, so that few values wait at a time.
  static void visit(const std::vector<Node>& nodes, int32_t root, std::vector<char>& seen, std::vector<int32_t>& order) {
    std::vector<std::pair<int32_t, int>> stack;
    if (!seen[root]) seen[root] = true, stack.push_back({root, 0});
    while (!stack.empty()) {
      const auto [id, next] = stack.back();
      const Node& node = nodes[id];
      if (++stack.back().second > node.operands()) {
        order.push_back(id), stack.pop_back();
        continue;
      }
      // The sum so far comes before the product that is added to it.
      const int32_t operand = node.operand[node.op == k_muladd ? (next + 2) % 3 : next];
      if (!seen[operand]) seen[operand] = true, stack.push_back({operand, 0});
    }
  }

  // Reverse mode. Gives each node's adjoint, or node 0 if it has none.
  std::vector<int32_t> adjoints(int32_t output) {
    std::vector<char> seen(nodes.size());
    std::vector<int32_t> order, adjoint(nodes.size());
    visit(nodes, output, seen, order);
    adjoint[output] = constant(1);
    for (auto id = order.rbegin(); id != order.rend(); ++id) {
      const Node node = nodes[*id];
      for (int place = 0; adjoint[*id] && place < node.operands(); ++place) {
        int32_t& total = adjoint[node.operand[place]];
        if (is_constant(node.operand[place])) continue;
        if (const int32_t part = pulled_back(node, *id, adjoint[*id], place))
          backward.push_back(total = make(k_add, total, part));
      }
    }
    return adjoint;
  }

 private:
  std::vector<int32_t> table_;  // open addressing; -1 is free

  static Operation swapped(Operation op) {
    constexpr Operation pairs[][2] = {{k_add, k_add}, {k_mul, k_mul}, {k_sub, k_rsub}, {k_lt, k_gt}, {k_le, k_ge},
                                      {k_eq, k_eq},   {k_ne, k_ne},   {k_maximum, k_maximum}, {k_minimum, k_minimum}};
    for (const auto& pair : pairs)
      if (op == pair[0] || op == pair[1]) return pair[op == pair[0]];
    return kConstant;
  }

  int32_t& place_of(const Node& node) {
    uint64_t hash = 2 * node.op + node.single;
    for (const int32_t word : node.operand) hash = (hash ^ uint32_t(word)) * 0x9E3779B97F4A7C15ull, hash ^= hash >> 29;
    for (;; ++hash)
      if (int32_t& id = table_[hash & (table_.size() - 1)]; id < 0 || nodes[id] == node) return id;
  }

  int32_t stored(const Node node) {
    if (2 * nodes.size() >= table_.size()) {
      table_.assign(std::max<size_t>(4 * table_.size(), 1024), -1);
      for (size_t id = 0; id < nodes.size(); ++id) place_of(nodes[id]) = int32_t(id);
    }
    int32_t& id = place_of(node);
    if (id < 0) id = int32_t(nodes.size()), nodes.push_back(node);
    return id;
  }

  // Lets the table write its derivatives as formulas.
  struct Term {
    Graph* graph;
    int32_t id;
    Term with(Operation op, Term b = {}, Term c = {}) const { return {graph, graph->make(op, id, b.id, c.id)}; }
    Term operator+(Term b) const { return with(k_add, b); }
    Term operator-(Term b) const { return with(k_sub, b); }
    Term operator*(Term b) const { return with(k_mul, b); }
    Term operator-() const { return with(k_neg); }
    friend Term operator/(double a, Term b) { return Term{b.graph, b.graph->constant(a)}.with(k_div, b); }
  };

  int32_t pulled_back(const Node& node, int32_t id, int32_t adjoint, int place) {
    const Term a{this, node.operand[0]}, b{this, node.operand[1]}, r{this, id}, g{this, adjoint}, none{this, 0};
    const auto K = [&](double value) { return Term{this, constant(value)}; };
    const auto call = [](Operation op, Term first, auto... rest) { return first.with(op, rest...); };
    const auto share = [&](Term whole, Term lost, Term tied) {
      return lost.with(k_unless, tied.with(k_unless, whole, whole * K(0.5)), none);
    };
    switch (node.op) {
#define F(name, ...) call(k_##name, __VA_ARGS__)
#define DMH_COLUMN(name, operands, cost, value, of_a, of_b, of_c) \
  case k_##name:                                                  \
    return (place == 0 ? (of_a) : place == 1 ? (of_b) : (of_c)).id;
      DMH_OPERATIONS(DMH_COLUMN)
#undef DMH_COLUMN
#undef F
      default:
        return 0;
    }
  }
};

}  // namespace dmh::scalar
