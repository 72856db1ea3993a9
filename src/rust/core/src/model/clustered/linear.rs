//! The linear mixed model, by ML or REML, with the coefficients and the scale profiled out.
//!
//! With `C = [X y]`, the sums are the number of rows, `ln det V`, its derivatives, the triangle of
//! `C' V^-1 C`, and the derivatives of that. The rows enter only through cross-products.

use std::f64::consts::TAU;

use super::random::{given_parameters, Random};
use super::{
    Clustered, Cut, Depth, Equated, Estimate, Inference, Outcomes, Part, Report, Study, Unknowns,
};
use crate::error::{check_finite, check_values, Result};
use crate::kernel::control::Control;
use crate::kernel::products::{add_scaled, dot};
use crate::kernel::triangle::{add_crossed, add_square, pack, triangle_size, unpack};
use crate::kernel::{Matrix, Vector};
use crate::model::effects::sweep::{add_row, Sweep};
use crate::model::effects::tree::{by_cluster, Tree};
use crate::model::effects::Effects;
use crate::model::likelihood::BoxedLikelihood;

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

impl Clustered for LinearMixed<'_> {
    fn rows(&self) -> usize {
        self.effects.rows()
    }

    fn parameters(&self) -> Vec<f64> {
        given_parameters(&self.effects)
    }

    fn components(&self) -> usize {
        self.parameters().len() + 1
    }

    fn inference(&self) -> &Inference<'_> {
        &self.inference
    }

    fn pass_cost(&self) -> f64 {
        let groups = |codes: &Vec<usize>| codes.iter().max().map_or(0, |last| last + 1);
        10.0 * self.effects.groups.iter().map(groups).sum::<usize>() as f64
    }

    fn independent(&self) -> Result<Option<BoxedLikelihood<'_>>> {
        Ok(None)
    }

    fn has_limit(&self) -> bool {
        false
    }

    fn study(&self, control: &Control, part: Part, start: &Estimate) -> Result<Box<dyn Study>> {
        let tree = Tree::new(&self.effects, part.rows.to_vec());
        let mut cut = Cut::new(control, part, &tree.rows, self.outcomes, &start.point)?;
        cut.centre();
        let random = Random::new(control, &self.effects, tree, |k| cut.weights[k])?;
        let unknowns = Unknowns {
            cone: random.cone(0),
            start: random.unknowns(&start.parameters)?.into(),
            has_criterion: true,
            reach: 0.0,
        };
        let restriction = self.restricted.then(|| -cut.map.tr_mul(&cut.map).determinant().ln());
        let [strips, fixed] = Default::default();
        let mut study = LinearStudy { cut, random, unknowns, restriction, strips, fixed };
        let (mut strips, mut fixed) = study.empty_products();
        let mut row = Vec::new();
        for (k, leaf) in study.random.tree.leaves.iter().enumerate() {
            let strip = &mut strips[leaf * study.strip_length()..][..study.strip_length()];
            study.add_products(k, 1.0, &mut row, Some(strip), &mut fixed);
        }
        (study.strips, study.fixed) = (strips, fixed);
        Ok(Box::new(study))
    }
}

struct LinearStudy {
    cut: Cut,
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
    freedom: f64,
}

impl LinearStudy {
    fn sides(&self) -> usize {
        self.cut.map.ncols() + 1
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
        (strips, vec![0.0; self.width(Depth::Estimate)])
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
        let (cut, weight) = (&self.cut, sign * self.cut.weights[position]);
        row.clear();
        row.extend(cut.design().row(position));
        row.push(cut.y[position] - cut.base[position]);
        sums[0] += sign;
        sums[1] -= sign * cut.weights[position].ln();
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
        let factor = unpack(&triangle[..triangle_size(p)], p).cholesky()?;
        let last = &triangle[triangle_size(p)..][..=p];
        let coefficients = factor.solve(&Vector::from_column_slice(&last[..p]));
        let squares = last[p] - dot(coefficients.as_slice(), &last[..p]);
        let freedom = sums[0].round() - self.restriction.map_or(0.0, |_| p as f64);
        (squares > 0.0 && sums[0].round() > p as f64).then(|| Solution {
            inverse: factor.inverse(),
            log_determinant: factor.ln_determinant(),
            coefficients,
            squares,
            freedom,
        })
    }
}

impl Study for LinearStudy {
    fn cut(&self) -> &Cut {
        &self.cut
    }

    fn unknowns(&self) -> &Unknowns {
        &self.unknowns
    }

    fn width(&self, _: Depth) -> usize {
        self.triangle(self.random.count() + 1)
    }

    fn total(&self, unknowns: &[f64], _: Depth) -> Vec<f64> {
        let (tree, covariance) = (&self.random.tree, self.random.covariance(unknowns));
        let (mut sweep, mut sums) =
            (Sweep::new(tree, &covariance, self.sides()), vec![0.0; self.fixed.len()]);
        for cluster in 0..tree.clusters() {
            self.begin(&mut sweep, cluster);
            self.add_effects(&mut sweep, 1.0, &mut sums);
        }
        add_scaled(&mut sums, 1.0, &self.fixed);
        sums
    }

    fn can_lose(&self, _: &[usize]) -> bool {
        true
    }

    fn subtract(&self, unknowns: &[f64], _: Depth, positions: &[usize], sums: &mut [f64]) {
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

    fn equate(&self, sums: &[f64]) -> Option<Equated> {
        let Solution { coefficients, inverse, log_determinant, squares, freedom } =
            self.solve(sums)?;
        let (p, residual) = (coefficients.len(), coefficients.push(-1.0));
        // The derivative of the criterion in `C' V^-1 C`, with each entry off the diagonal doubled.
        let mut slope = &residual * residual.transpose() * (2.0 * freedom / squares);
        if self.restriction.is_some() {
            slope.view_mut((0, 0), (p, p)).zip_apply(&inverse, |x, entry| *x += 2.0 * entry);
        }
        slope.set_diagonal(&(slope.diagonal() * 0.5));
        let slope = pack(&slope);
        let gradient = Vector::from_fn(self.random.count(), |j, _| {
            sums[2 + j] + dot(&slope, &sums[self.triangle(j + 1)..][..slope.len()])
        });
        let criterion = sums[1]
            + freedom * (1.0 + (TAU * squares / freedom).ln())
            + self.restriction.map_or(0.0, |constant| constant + log_determinant);
        Some(Equated { criterion, gradient, size: squares })
    }

    fn report(&self, unknowns: &[f64], _: Depth, sums: &[f64]) -> Option<Report> {
        let Solution { coefficients, inverse, squares, freedom, .. } = self.solve(sums)?;
        let (variance, parameters) = (squares / freedom, self.random.parameters(unknowns));
        let mut components = self.random.components(&parameters, variance);
        components.push(variance);
        let estimate = Estimate { point: self.cut.point(coefficients.as_slice()), parameters };
        Some(Report { estimate, components, covariance: Some(inverse * variance), freedom })
    }
}
