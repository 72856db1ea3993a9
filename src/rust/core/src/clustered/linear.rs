//! The linear mixed model, by ML or REML, with the coefficients and the scale profiled out.
//!
//! With `C = [X y]`, the sums are the number of rows, `ln det V`, its derivatives, the triangle of
//! `C' V^-1 C`, and the derivatives of that. The rows enter only through cross-products.

use std::f64::consts::TAU;

use super::random::{given_parameters, Random};
use super::rows::{RowSubset, SortedRows};
use super::{
    ClusterModel, ClusterSums, EquationValues, Estimate, Extent, Inference, Outcomes, Report,
    Unknowns,
};
use crate::effects::sweep::{add_row, Sweep};
use crate::effects::tree::{by_cluster, Tree};
use crate::effects::Effects;
use crate::error::{check_finite, check_values, Result};
use crate::kernel::triangle::{add_crossed, add_square, pack, triangle_size, unpack};
use crate::kernel::{
    accurate_sums, add_scaled, dot, inverse_from, whitener_by_halves, Control, Matrix, Vector, Work,
};

/// The work for a group in one pass. The rows enter only once, through cross-products.
const GROUP: Work = Work(1000.0);

/// The model.
pub struct LinearMixed<'a> {
    outcomes: Outcomes<'a>,
    effects: Effects<'a>,
    restricted: bool,
    inference: Inference<'a>,
}

impl<'a> LinearMixed<'a> {
    /// The `effects` must be nested. The likelihood is REML's if it is `restricted`.
    pub fn new(
        outcomes: Outcomes<'a>,
        effects: Effects<'a>,
        restricted: bool,
        inference: Inference<'a>,
    ) -> Result<Self> {
        check_finite("the response", outcomes.y, effects.rows())?;
        if let Some(weights) = outcomes.weights {
            check_values("the weights", weights, effects.rows(), |weight| weight > 0.0)?;
        }
        Ok(Self { outcomes, effects, restricted, inference })
    }
}

impl ClusterModel for LinearMixed<'_> {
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
        let groups = |codes: &Vec<usize>| codes.iter().max().map_or(0, |last| last + 1);
        GROUP * self.effects.groups.iter().map(groups).sum::<usize>() as f64
    }

    fn sums(
        &self,
        control: &Control,
        subset: RowSubset,
        start: &Estimate,
    ) -> Result<Box<dyn ClusterSums>> {
        let tree = Tree::new(&self.effects, subset.rows.to_vec());
        let mut data = SortedRows::new(control, subset, &tree.rows, self.outcomes, &start.point)?;
        data.centre();
        let random = Random::new(control, &self.effects, tree, |k| data.weights[k])?;
        let unknowns = Unknowns {
            cone: random.cone(0),
            start: random.unknowns(&start.parameters)?.into(),
            has_criterion: true,
            reach: 0.0,
        };
        // The determinant itself would overflow in a wide design.
        let diagonal = data.map.clone().qr().r().diagonal();
        let restriction = self.restricted.then(|| -2.0 * diagonal.map(|x| x.abs().ln()).sum());
        let [strips, fixed] = Default::default();
        let mut model = LinearSums { data, random, unknowns, restriction, strips, fixed };
        let (mut strips, mut fixed) = model.empty_products();
        let mut row = Vec::new();
        for (k, leaf) in model.random.tree.leaves.iter().enumerate() {
            let strip = &mut strips[leaf * model.strip_length()..][..model.strip_length()];
            model.add_products(k, 1.0, &mut row, Some(strip), &mut fixed);
        }
        (model.strips, model.fixed) = (strips, fixed);
        Ok(Box::new(model))
    }
}

struct LinearSums {
    data: SortedRows,
    random: Random,
    unknowns: Unknowns,
    /// For REML, what takes `ln det X' V^-1 X` to the coordinates of the whole design.
    restriction: Option<f64>,
    /// The strip of each node, which is empty unless it is a leaf.
    strips: Vec<f64>,
    /// The sums if there were no random effects.
    fixed: Vec<f64>,
}

/// The generalized least squares for given variance components.
struct Solution {
    coefficients: Vector,
    inverse: Matrix,
    log_determinant: f64,
    squares: f64,
    df: f64,
}

impl LinearSums {
    fn sides(&self) -> usize {
        self.data.map.ncols() + 1
    }

    fn strip_length(&self) -> usize {
        self.random.tree.width() * (self.random.tree.width() + self.sides())
    }

    /// Where the triangle starts, or if `derivative` counts from 1, that derivative of it.
    fn triangle(&self, derivative: usize) -> usize {
        2 + self.random.count() + derivative * triangle_size(self.sides())
    }

    fn empty_products(&self) -> (Vec<f64>, Vec<f64>) {
        let strips = vec![0.0; self.random.tree.nodes.len() * self.strip_length()];
        (strips, vec![0.0; self.width(Extent::Estimate)])
    }

    /// Adds a row's cross-products times `sign`. `row` is only storage.
    fn add_products(
        &self,
        position: usize,
        sign: f64,
        row: &mut Vec<f64>,
        strip: Option<&mut [f64]>,
        sums: &mut [f64],
    ) {
        let (data, weight) = (&self.data, sign * self.data.weights[position]);
        row.clear();
        row.extend(data.design().row(position));
        row.push(data.y[position] - data.base[position]);
        sums[0] += sign;
        sums[1] -= sign * data.weights[position].ln();
        add_square(&mut sums[self.triangle(0)..], weight, row);
        strip.into_iter().for_each(|x| add_row(x, self.random.z(position), weight, weight, row));
    }

    fn begin(&self, sweep: &mut Sweep, cluster: usize) {
        let (strips, first) = (sweep.begin(cluster), self.random.tree.nodes_of(cluster).start);
        strips.copy_from_slice(&self.strips[first * self.strip_length()..][..strips.len()]);
    }

    /// Adds `sign` times what the effects of the cluster in `sweep` do to the sums.
    fn add_effects(&self, sweep: &mut Sweep, sign: f64, sums: &mut [f64]) {
        let (first, size) = (self.triangle(0), triangle_size(self.sides()));
        sums[1] += sign * sweep.absorb();
        sweep.add_explained(&mut sums[first..], sign);
        sweep.predict();
        sweep.spread();
        for node in sweep.nodes() {
            for entry in self.random.entries_of(node) {
                let ((a, b), scale) = (entry.columns, sign * entry.factor);
                sums[2 + entry.index] += scale * sweep.information(node, a, b);
                let triangle = &mut sums[first + (entry.index + 1) * size..][..size];
                match a == b {
                    true => add_square(triangle, -scale, sweep.dual(node, a)),
                    false => add_crossed(
                        triangle,
                        -0.5 * scale,
                        sweep.dual(node, a),
                        sweep.dual(node, b),
                    ),
                }
            }
        }
    }

    fn solve(&self, sums: &[f64]) -> Option<Solution> {
        let (p, triangle) = (self.sides() - 1, &sums[self.triangle(0)..]);
        let whitener = whitener_by_halves(unpack(triangle, p))?;
        let last = &triangle[triangle_size(p)..][..=p];
        let whitened = whitener.tr_mul(&Vector::from_column_slice(&last[..p]));
        let squares = last[p] - whitened.norm_squared();
        let df = sums[0].round() - self.restriction.map_or(0.0, |_| p as f64);
        (squares > 0.0 && sums[0].round() > p as f64).then(|| Solution {
            coefficients: &whitener * whitened,
            inverse: inverse_from(&whitener),
            log_determinant: -2.0 * whitener.diagonal().map(f64::ln).sum(),
            squares,
            df,
        })
    }
}

impl ClusterSums for LinearSums {
    fn data(&self) -> &SortedRows {
        &self.data
    }

    fn unknowns(&self) -> &Unknowns {
        &self.unknowns
    }

    fn width(&self, _: Extent) -> usize {
        self.triangle(self.random.count() + 1)
    }

    fn total(&self, unknowns: &[f64], _: Extent) -> Vec<f64> {
        let (tree, covariance) = (&self.random.tree, self.random.covariance(unknowns));
        let mut sweep = Sweep::new(tree, &covariance, self.sides());
        let mut sums = accurate_sums(tree.clusters(), self.fixed.len(), |cluster, sums| {
            self.begin(&mut sweep, cluster);
            self.add_effects(&mut sweep, 1.0, sums);
        });
        add_scaled(&mut sums, 1.0, &self.fixed);
        sums
    }

    fn subtract(&self, unknowns: &[f64], _: Extent, positions: &[usize], sums: &mut [f64]) {
        let (tree, covariance) = (&self.random.tree, self.random.covariance(unknowns));
        let (mut sweep, mut row) = (Sweep::new(tree, &covariance, self.sides()), Vec::new());
        for (cluster, gone) in by_cluster(positions, |k| tree.cluster_at(k)) {
            self.begin(&mut sweep, cluster);
            self.add_effects(&mut sweep, -1.0, sums);
            let stays = gone.len() < tree.span_of(cluster).len();
            self.begin(&mut sweep, cluster);
            for &k in gone {
                self.add_products(
                    k,
                    -1.0,
                    &mut row,
                    stays.then(|| sweep.strip(tree.leaves[k])),
                    sums,
                );
            }
            if stays {
                self.add_effects(&mut sweep, 1.0, sums);
            }
        }
    }

    fn equations(&self, sums: &[f64]) -> Option<EquationValues> {
        let Solution { coefficients, inverse, log_determinant, squares, df } = self.solve(sums)?;
        let (p, residual) = (coefficients.len(), coefficients.push(-1.0));
        // The derivative of the criterion in `C' V^-1 C`, with each entry off the diagonal doubled.
        let mut slope = &residual * residual.transpose() * (2.0 * df / squares);
        if self.restriction.is_some() {
            slope.view_mut((0, 0), (p, p)).zip_apply(&inverse, |x, entry| *x += 2.0 * entry);
        }
        slope.set_diagonal(&(slope.diagonal() * 0.5));
        let slope = pack(&slope);
        let gradient = Vector::from_fn(self.random.count(), |j, _| {
            sums[2 + j] + dot(&slope, &sums[self.triangle(j + 1)..][..slope.len()])
        });
        let criterion = sums[1]
            + df * (1.0 + (TAU * squares / df).ln())
            + self.restriction.map_or(0.0, |constant| constant + log_determinant);
        Some(EquationValues { criterion, gradient, size: squares })
    }

    fn report(&self, unknowns: &[f64], _: Extent, sums: &[f64]) -> Option<Report> {
        let Solution { coefficients, inverse, squares, df, .. } = self.solve(sums)?;
        let (variance, parameters) = (squares / df, self.random.parameters(unknowns));
        let mut components = self.random.components(&parameters, variance);
        components.push(variance);
        let estimate = Estimate { point: self.data.point(coefficients.as_slice()), parameters };
        Some(Report { estimate, components, covariance: Some(inverse * variance), df })
    }
}
