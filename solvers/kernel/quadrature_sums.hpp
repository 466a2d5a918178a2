// This file sums a reduced model's non-affine terms and tangents over quadrature points (`sites`).
#pragma once

#include <algorithm>
#include <cstring>

#include "tape.hpp"

namespace wrom {

constexpr Index chunk = 32;  // the number of quadrature points whose registers lie together
constexpr Index tile = 8;    // a channel's modes are padded to a multiple of it

struct Slope {
  std::int32_t left, right, output;  // the test and trial channels, and their factor's register
};

// A JacobianBlock holds the slopes that share one channel and the other's field: one matrix product.
struct JacobianBlock {
  bool shares_left;
  std::vector<Slope> slopes;
};

// A ReducedTerm mirrors `wrom.online.quadrature.ReducedTerm`, padded to whole chunks with weights of 0.
struct ReducedTerm {
  Tape tape;  // from the parameters, ease, data and reads to the tests, sums and slopes
  std::vector<Step> fixed, varying;  // the steps that do not depend on the unknowns, and the others
  Index sites, padded_modes;
  std::vector<double> channels, data, weights;  // (channels, sites, modes), (data, sites), (2, sites)
  std::vector<std::int32_t> first, count;       // by channel, its field's run of the unknowns
  std::vector<std::int32_t> reads, tests, sums;
  std::vector<JacobianBlock> products;

  const double* channel(Index which, Index site) const {
    return channels.data() + (which * sites + site) * padded_modes;
  }
  Index width(Index which) const { return (count[which] + tile - 1) / tile * tile; }
  Index first_read() const { return tape.inputs - Index(reads.size()); }

  void plan(const std::vector<Slope>& slopes) {
    std::vector<char> varies(tape.registers());
    std::fill_n(varies.begin() + first_read(), reads.size(), 1);
    for (const Step& step : tape.steps) {
      varies[step.result] = varies[step.a] | varies[step.b] | varies[step.c];
      (varies[step.result] ? varying : fixed).push_back(step);
    }
    for (const Slope& slope : slopes) {
      Index in_row = 0, in_column = 0;
      std::vector<std::int32_t> lefts, rights;
      for (const Slope& other : slopes)
        if (first[other.left] == first[slope.left] && first[other.right] == first[slope.right]) {
          if (!std::count(lefts.begin(), lefts.end(), other.left)) ++in_column;
          if (!std::count(rights.begin(), rights.end(), other.right)) ++in_row;
          lefts.push_back(other.left), rights.push_back(other.right);
        }
      add(slope, in_column <= in_row);
    }
  }

 private:
  void add(const Slope& slope, bool shares_left) {
    for (JacobianBlock& product : products) {
      const Slope& held = product.slopes[0];
      if (first[held.left] == first[slope.left] && first[held.right] == first[slope.right] &&
          (shares_left ? held.left == slope.left : held.right == slope.right))
        return product.slopes.push_back(slope);
    }
    products.push_back({shares_left, {slope}});
  }
};

// QuadratureSums integrates a ReducedTerm. Vectors and matrix rows need room for `tile` more numbers at the end.
template <class Vector>
class QuadratureSums {
 public:
  explicit QuadratureSums(const ReducedTerm& part)
      : part_(part), stride_(part.tape.registers() * chunk),
        registers_(stride_ * part.sites / chunk), modes_(part.padded_modes),
        mixed_(block * part.padded_modes) {
    const Index data = Index(part.data.size()) / part.sites, first = part.first_read() - data;
    for (Index site = 0; site < part.sites; ++site) {
      for (Index k = 0; k < data; ++k) at(first + k, site) = part.data[k * part.sites + site];
      for (std::size_t k = 0; k < part.tape.constants.size(); ++k)
        at(part.tape.inputs + k, site) = part.tape.constants[k];
    }
  }

  void move_to(const double* point, Index parameters, double ease) {
    for (Index site = 0; site < part_.sites; site += chunk) {
      for (Index k = 0; k <= parameters; ++k)
        std::fill_n(&at(k, site), chunk, k < parameters ? point[k] : ease);
      run<chunk>(part_.fixed, &at(0, site));
    }
  }

  // Evaluate the integrand at the unknowns x, which the methods below then use.
  void read(const double* x) {
    for (std::size_t k = 0; k < part_.reads.size(); ++k) {
      const Index which = part_.reads[k], width = part_.width(which);
      std::fill(modes_.begin(), modes_.end(), 0.0);
      std::copy_n(x + part_.first[which], part_.count[which], modes_.begin());
      for (Index site = 0; site < part_.sites; ++site) {
        Vector sum{};
        for (Index j = 0; j < width; j += lanes)
          sum += load(part_.channel(which, site) + j) * load(&modes_[j]);
        double total = 0;
        for (Index lane = 0; lane < lanes; ++lane) total += sum[lane];
        at(part_.first_read() + k, site) = total;
      }
    }
    for (Index site = 0; site < part_.sites; site += chunk) run<chunk>(part_.varying, &at(0, site));
  }

  void subtract_loads(Index rule, double* residual) {
    const double* weights = &part_.weights[rule * part_.sites];
    for (std::size_t k = 0; k < part_.tests.size(); ++k) {
      const Index which = part_.tests[k];
      for (Index site = 0; site < part_.sites; site += chunk) {
        const double* values = &at(part_.tape.outputs[k], site);
        for (Index j = 0; j < part_.width(which); j += lanes) {
          Vector sums[4]{};
          for (Index s = 0; s < chunk; s += 4)
            for (Index r = 0; r < 4; ++r)
              sums[r] -= values[s + r] * weights[site + s + r] *
                         load(part_.channel(which, site + s + r) + j);
          add(residual + part_.first[which] + j, sums[0] + sums[1] + sums[2] + sums[3]);
        }
      }
    }
  }

  void add_sums(Index rule, double* sums) {
    for (std::size_t k = 0; k < part_.sums.size(); ++k)
      for (Index site = 0; site < part_.sites; ++site)
        sums[part_.sums[k]] += part_.weights[rule * part_.sites + site] *
                               at(part_.tape.outputs[part_.tests.size() + k], site);
  }

  void add_tangent(double* matrix, Index stride) {
    for (const JacobianBlock& product : part_.products) {
      const Slope& lead = product.slopes[0];
      const double *shared[block], *mixed[block];
      Index held = 0;
      for (Index site = 0; site < part_.sites; ++site) {
        double* row = &mixed_[held * part_.padded_modes];
        if (mix(product, site, row)) {
          shared[held] = part_.channel(product.shares_left ? lead.left : lead.right, site);
          mixed[held++] = row;
        }
        if (held == block || site + 1 == part_.sites) {
          add_outer(product.shares_left ? shared : mixed, product.shares_left ? mixed : shared,
                    held, lead, matrix, stride);
          held = 0;
        }
      }
    }
  }

 private:
  static constexpr Index lanes = sizeof(Vector) / sizeof(double), block = 48;
  const ReducedTerm& part_;
  Index stride_;
  std::vector<double> registers_, modes_, mixed_;

  double& at(Index which, Index site) {
    return registers_[std::size_t(site) / chunk * stride_ + which * chunk + std::size_t(site) % chunk];
  }
  static Vector load(const double* from) {
    Vector values;
    std::memcpy(&values, from, sizeof values);
    return values;
  }
  static void add(double* to, Vector values) {
    values += load(to);
    std::memcpy(to, &values, sizeof values);
  }

  // Sum the block's other channels, weighted by their slopes. Return false if those are all zero.
  bool mix(const JacobianBlock& product, Index site, double* row) {
    bool any = false;
    for (const Slope& slope : product.slopes) {
      const double factor = part_.weights[site] * at(slope.output, site);
      const Index which = product.shares_left ? slope.right : slope.left;
      if (factor == 0) continue;
      for (Index j = 0; j < part_.width(which); j += lanes) {
        const Vector sum = factor * load(part_.channel(which, site) + j) + (any ? load(row + j) : Vector{});
        std::memcpy(row + j, &sum, sizeof sum);
      }
      any = true;
    }
    return any;
  }

  void add_outer(const double* const* lefts, const double* const* rights, Index count,
                 const Slope& place, double* matrix, Index stride) const {
    double* corner = matrix + part_.first[place.left] * stride + part_.first[place.right];
    for (Index i = 0; i < part_.width(place.left); i += tile)
      for (Index j = 0; j < part_.width(place.right); j += lanes) {
        Vector sums[tile]{};
        for (Index s = 0; s < count; ++s) {
          const Vector right = load(rights[s] + j);
          for (Index r = 0; r < tile; ++r) sums[r] += lefts[s][i + r] * right;
        }
        for (Index r = 0; r < tile; ++r) add(corner + (i + r) * stride + j, sums[r]);
      }
  }
};

}  // namespace wrom
