//! The generalized linear mixed model, by Laplace's approximation or adaptive quadrature, with the
//! expected information of the effects as lme4 has it.
//!
//! The sums are the criterion, its gradient, and the triangle of the working model's information.

use super::quadrature::{ModeRow, Rule, SingleEffect};
use super::random::{given_parameters, Random};
use super::rows::{RowSubset, SortedRows};
use super::{
    ClusterModel, ClusterSums, EquationValues, Estimate, Extent, Inference, Outcomes, Report,
    Unknowns,
};
use crate::effects::sweep::{add_row, Sweep};
use crate::effects::tree::{by_cluster, Tree};
use crate::effects::Effects;
use crate::error::{check_length, Error, Result};
use crate::interface::BoxedLikelihood;
use crate::kernel::triangle::{add_square, triangle_size, unpack};
use crate::kernel::{accurate_sums, add_scaled, dot, Control, Matrix, Vector, Work};
use crate::likelihood::glm::BuiltinFamily;

/// Newton's next step for the modes would be lost in rounding after one this short.
const LAST_MOVE: f64 = 1e-7;
/// A first step that is longer than this is not trusted.
const FIRST_MOVE: f64 = 3.0;
const MOST_STEPS: usize = 300;
/// The work for a row in one pass, and what each knot adds to that.
const ROW: Work = Work(2000.0);
const KNOT: Work = Work(300.0);

/// The model.
pub struct GeneralizedMixed<'a> {
    outcomes: Outcomes<'a>,
    family: BuiltinFamily,
    effects: Effects<'a>,
    rule: Option<Rule>,
    inference: Inference<'a>,
}

impl<'a> GeneralizedMixed<'a> {
    /// The `effects` must be nested, and the likelihood concave in the predictor. A `rule` of knots
    /// and weights for the standard normal law needs a single effect.
    pub fn new(
        outcomes: Outcomes<'a>,
        family: BuiltinFamily,
        effects: Effects<'a>,
        rule: Option<(&[f64], &[f64])>,
        inference: Inference<'a>,
    ) -> Result<Self> {
        check_length("the response", outcomes.y.len(), effects.rows())?;
        outcomes.independent(family)?;
        if rule.is_some() && effects.columns.len() > 1 {
            return Err(Error::Undefined("quadrature needs a single random effect"));
        }
        let rule = rule.map(|(knots, weights)| Rule::new(knots, weights)).transpose()?;
        Ok(Self { outcomes, family, effects, rule, inference })
    }
}

impl ClusterModel for GeneralizedMixed<'_> {
    fn rows(&self) -> usize {
        self.effects.rows()
    }

    fn parameters(&self) -> Vec<f64> {
        given_parameters(&self.effects)
    }

    fn inference(&self) -> &Inference<'_> {
        &self.inference
    }

    fn pass(&self) -> Work {
        (ROW + KNOT * self.rule.as_ref().map_or(0, Rule::count) as f64) * self.rows() as f64
    }

    fn independent(&self) -> Result<Option<BoxedLikelihood<'_>>> {
        self.outcomes.independent(self.family).map(Some)
    }

    fn has_limit(&self) -> bool {
        true
    }

    fn sums(
        &self,
        control: &Control,
        subset: RowSubset,
        start: &Estimate,
    ) -> Result<Box<dyn ClusterSums>> {
        let counted = subset.rows.iter().copied().filter(|&row| self.outcomes.weight(row) > 0.0);
        let (tree, family) = (Tree::new(&self.effects, counted.collect()), self.family);
        let mut data = SortedRows::new(control, subset, &tree.rows, self.outcomes, &start.point)?;
        let (reach, p) = (data.standardize(&family, 1.0), subset.basis.ncols());
        let weight =
            |k: usize| data.weights[k] * family.response(data.y[k], data.base[k]).expected();
        let random = Random::new(control, &self.effects, tree, weight)?;
        let start = [vec![0.0; p], random.unknowns(&start.parameters)?].concat().into();
        let unknowns = Unknowns { cone: random.cone(p), start, has_criterion: true, reach };
        let (rule, guesses) = (self.rule.clone(), Vec::new());
        let mut model = GeneralizedSums { data, family, random, rule, unknowns, guesses };
        model.guesses = model.modes_at_start();
        Ok(Box::new(model))
    }
}

struct GeneralizedSums {
    data: SortedRows,
    family: BuiltinFamily,
    random: Random,
    rule: Option<Rule>,
    unknowns: Unknowns,
    /// Each row at the modes of the start, from which the search for other modes begins.
    guesses: Vec<ModeRow>,
}

/// The storage for one cluster at a time.
struct ModeFinder<'a> {
    model: &'a GeneralizedSums,
    coefficients: &'a [f64],
    covariance: &'a Matrix,
    rows: Vec<ModeRow>,
    modes: Sweep<'a>,
    spread: Sweep<'a>,
    shifts: Sweep<'a>,
    extent: Extent,
}

impl GeneralizedSums {
    fn solver<'a>(&'a self, unknowns: &'a [f64], s: &'a Matrix, extent: Extent) -> ModeFinder<'a> {
        let (tree, p) = (&self.random.tree, self.data.map.ncols());
        ModeFinder {
            model: self,
            coefficients: &unknowns[..p],
            covariance: s,
            rows: Vec::new(),
            modes: Sweep::new(tree, s, 1),
            spread: Sweep::new(tree, s, if extent == Extent::Covariance { p } else { 0 }),
            shifts: Sweep::new(tree, s, 1),
            extent,
        }
    }

    fn covariance(&self, unknowns: &[f64]) -> Matrix {
        self.random.covariance(&unknowns[self.data.map.ncols()..])
    }

    fn modes_at_start(&self) -> Vec<ModeRow> {
        let unknowns = self.unknowns.start.as_slice();
        let covariance = self.covariance(unknowns);
        let (mut solver, mut rows) = (self.solver(unknowns, &covariance, Extent::Estimate), vec![]);
        for cluster in 0..self.random.tree.clusters() {
            solver.find_modes(cluster, &[]);
            rows.extend(&solver.rows);
        }
        rows
    }

    /// Evaluates a row at its `eta`, and returns its deviance if that is `wanted`.
    #[inline]
    fn evaluate(&self, row: &mut ModeRow, wanted: bool) -> f64 {
        let (y, weight) = (self.data.y[row.position], self.data.weights[row.position]);
        let at = self.family.response(y, row.eta);
        (row.slope, row.observed) = (weight * at.slope(), weight * at.observed());
        if !wanted {
            return 0.0;
        }
        row.expected = weight * at.expected();
        row.bend = weight * (at.mean.second_derivative * at.ratio + at.mean.slope * at.ratio_slope);
        weight * self.family.deviance(y, row.eta, &at)
    }
}

impl ModeFinder<'_> {
    /// Newton's step from the rows as they are. Leaves each row's move in its `gradient`, and
    /// returns the longest.
    fn step(&mut self, cluster: usize) -> f64 {
        let (random, leaves) = (&self.model.random, &self.model.random.tree.leaves);
        self.modes.begin(cluster);
        for row in &self.rows {
            let (k, working) = (row.position, row.slope + row.observed * (row.eta - row.fixed));
            add_row(self.modes.strip(leaves[k]), random.z(k), row.observed, 1.0, &[working]);
        }
        let is_valid = self.modes.absorb().is_finite();
        self.modes.predict();
        let mut longest = 0.0_f64;
        for row in &mut self.rows {
            let k = row.position;
            row.gradient = row.fixed + dot(random.z(k), self.modes.effects(leaves[k])) - row.eta;
            longest = longest.max(row.gradient.abs());
        }
        if is_valid {
            longest
        } else {
            f64::NAN
        }
    }

    /// Takes the rows to the modes of the effects, and returns their deviance there.
    fn find_modes(&mut self, cluster: usize, gone: &[usize]) -> f64 {
        let model = self.model;
        let row = |position: usize| {
            let guess = model.guesses.get(position).copied().unwrap_or_default();
            ModeRow { position, fixed: model.data.predictor(position, self.coefficients), ..guess }
        };
        let kept = model.random.tree.span_of(cluster).filter(|k| gone.binary_search(k).is_err());
        self.rows.clear();
        self.rows.extend(kept.map(row));
        let is_near = !model.guesses.is_empty() && self.step(cluster) <= FIRST_MOVE;
        for row in &mut self.rows {
            row.eta = if is_near { row.eta + row.gradient } else { row.fixed };
            model.evaluate(row, false);
        }
        for _ in 0..MOST_STEPS {
            let longest = self.step(cluster);
            // The weights change by at most about `exp` of a move, so this share goes downhill.
            let share = if longest > 0.1 { longest.ln_1p() / longest } else { 1.0 };
            let is_last = longest <= LAST_MOVE || longest.is_nan();
            let advance = |row: &mut ModeRow| {
                row.eta += share * row.gradient;
                model.evaluate(row, is_last)
            };
            let deviance: f64 = self.rows.iter_mut().map(advance).sum();
            if is_last {
                return deviance + 0.0 * longest;
            }
        }
        f64::NAN
    }

    /// Laplace's criterion without the deviance. Its derivatives in the covariances are added to
    /// `sums`, times `sign`.
    fn laplace(
        &mut self,
        cluster: usize,
        log_determinant: f64,
        sign: f64,
        sums: &mut [f64],
    ) -> f64 {
        let (random, leaves) = (&self.model.random, &self.model.random.tree.leaves);
        self.spread.spread();
        // The determinant changes with each predictor, and those change with the modes.
        self.shifts.begin(cluster);
        for row in &mut self.rows {
            let (z, leaf) = (random.z(row.position), leaves[row.position]);
            row.gradient = row.bend * self.spread.variance(leaf, z);
            add_row(self.shifts.strip(leaf), z, row.observed, 1.0, &[row.gradient]);
        }
        self.shifts.absorb();
        self.shifts.predict();
        for row in &mut self.rows {
            let shift = dot(random.z(row.position), self.shifts.effects(leaves[row.position]));
            row.gradient -= 2.0 * row.slope + row.observed * shift;
        }
        let mut penalty = 0.0;
        for node in self.modes.nodes() {
            let (mode, shift) = (|k| self.modes.dual(node, k)[0], |k| self.shifts.dual(node, k)[0]);
            for entry in random.entries_of(node) {
                let (a, b) = entry.columns;
                let slope = self.spread.information(node, a, b) - mode(a) * mode(b)
                    + 0.5 * (shift(a) * mode(b) + shift(b) * mode(a));
                sums[entry.index] += sign * entry.factor * slope;
                penalty += entry.factor.powi(2) * self.covariance[(a, b)] * mode(a) * mode(b);
            }
        }
        penalty + log_determinant
    }

    /// Adds `sign` times the sums of a cluster without the rows that are `gone`.
    fn add(&mut self, cluster: usize, gone: &[usize], sign: f64, sums: &mut [f64]) {
        let (model, deviance) = (self.model, self.find_modes(cluster, gone));
        let (design, random, p) = (model.data.design(), &model.random, self.coefficients.len());
        let (sums, triangle) = sums.split_at_mut(model.width(Extent::Estimate));
        let sides = if self.extent == Extent::Covariance { p } else { 0 };
        self.spread.begin(cluster);
        for &ModeRow { position: k, expected, .. } in &self.rows {
            let (strip, x) = (self.spread.strip(random.tree.leaves[k]), &design.row(k)[..sides]);
            add_row(strip, random.z(k), expected, expected, x);
            if sides > 0 {
                add_square(triangle, sign * expected, x);
            }
        }
        let log_determinant = self.spread.absorb();
        self.spread.add_explained(triangle, sign);
        sums[0] += sign
            * match model.rule.as_ref().filter(|_| Rule::matters(log_determinant)) {
                Some(rule) => {
                    let single = SingleEffect {
                        data: &model.data,
                        family: &model.family,
                        random,
                        variance: self.covariance[(0, 0)],
                        dual: self.modes.dual(self.modes.nodes().start, 0)[0],
                    };
                    let (criterion, slope) = rule.integrate(&single, &mut self.rows, deviance);
                    sums[1 + p] += sign * slope;
                    criterion
                }
                None => deviance + self.laplace(cluster, log_determinant, sign, &mut sums[1 + p..]),
            };
        for row in &self.rows {
            add_scaled(&mut sums[1..=p], sign * row.gradient, design.row(row.position));
        }
    }
}

impl ClusterSums for GeneralizedSums {
    fn data(&self) -> &SortedRows {
        &self.data
    }

    fn unknowns(&self) -> &Unknowns {
        &self.unknowns
    }

    fn width(&self, extent: Extent) -> usize {
        let p = self.data.map.ncols();
        1 + p
            + self.random.count()
            + if extent == Extent::Covariance { triangle_size(p) } else { 0 }
    }

    fn total(&self, unknowns: &[f64], extent: Extent) -> Vec<f64> {
        let (covariance, count) = (self.covariance(unknowns), self.random.tree.clusters());
        let mut solver = self.solver(unknowns, &covariance, extent);
        accurate_sums(count, self.width(extent), |cluster, sums| {
            solver.add(cluster, &[], 1.0, sums)
        })
    }

    fn subtract(&self, unknowns: &[f64], extent: Extent, positions: &[usize], sums: &mut [f64]) {
        let (tree, covariance) = (&self.random.tree, self.covariance(unknowns));
        let mut solver = self.solver(unknowns, &covariance, extent);
        for (cluster, gone) in by_cluster(positions, |k| tree.cluster_at(k)) {
            solver.add(cluster, &[], -1.0, sums);
            if gone.len() < tree.span_of(cluster).len() {
                solver.add(cluster, gone, 1.0, sums);
            }
        }
    }

    fn equations(&self, sums: &[f64]) -> Option<EquationValues> {
        let gradient = Vector::from_column_slice(&sums[1..self.width(Extent::Estimate)]);
        Some(EquationValues { criterion: sums[0], gradient, size: 1.0 })
    }

    fn report(&self, unknowns: &[f64], extent: Extent, sums: &[f64]) -> Option<Report> {
        let p = self.data.map.ncols();
        let parameters = self.random.parameters(&unknowns[p..]);
        let information = (extent == Extent::Covariance)
            .then(|| unpack(&sums[self.width(Extent::Estimate)..], p));
        Some(Report {
            components: self.random.components(&parameters, 1.0),
            estimate: Estimate { point: self.data.point(&unknowns[..p]), parameters },
            covariance: information.and_then(Matrix::cholesky).map(|factor| factor.inverse()),
            df: f64::INFINITY,
        })
    }
}
