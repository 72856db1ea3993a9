//! The information of the remaining data at each reduced estimate, without a pass over them.
//!
//! That of all the data is taken as linear in `t`, with a bound on what this leaves out, and the
//! unit's own is subtracted exactly. See "The reduced information" in docs/mathematics.md.

use ndarray::linalg::general_mat_mul;

use crate::error::Result;
use crate::kernel::blocks::{cut, map_each, BLOCK};
use crate::kernel::products::{add_scaled, dot, norm, view_mut, Rows};
use crate::kernel::ranking::largest;
use crate::kernel::{Matrix, Vector};
use crate::model::taylor::{InformationExpansion, TaylorTerms};
use crate::model::{Model, Removal};

/// The relative error allowed in a variance. That in a standard error is half as much.
const TOLERANCE: f64 = 1e-4;
/// The most numbers in the derivative of the information.
const LARGEST: usize = 4_000_000;
/// Sums are collected in this many parts, whatever the number of threads.
const PARTS: usize = 8;

/// The sums over some summands.
struct Sums {
    /// The derivative of each entry of a triangle of the information, by rows.
    derivative: Vec<f64>,
    /// What is left out has a norm of at most `t' B t`, where this is `B`.
    bound: Matrix,
    /// The summands that have no bound, and are evaluated instead.
    exact: Vec<usize>,
}

pub struct InformationSeries<'a> {
    summands: Box<dyn TaylorTerms + 'a>,
    sums: Sums,
    /// The information at the estimate, without that of the exact summands.
    constant: Matrix,
    radius: f64,
}

fn triangle_size(p: usize) -> usize {
    p * (p + 1) / 2
}

impl Sums {
    fn new(p: usize) -> Self {
        Self {
            derivative: vec![0.0; triangle_size(p) * p],
            bound: Matrix::zeros(p, p),
            exact: Vec::new(),
        }
    }

    fn add_block(
        &mut self,
        summands: &dyn TaylorTerms,
        block: std::ops::Range<usize>,
        radius: f64,
    ) {
        let p = self.bound.nrows();
        let mut terms = InformationExpansion { radius, ..InformationExpansion::default() };
        for summand in block {
            let (entries, bounds) = (terms.rates.len(), terms.remainder.terms.len());
            summands.expand_information(summand, &mut terms);
            let new_bounds = terms.remainder.terms[bounds..].iter().map(|term| &term.bound);
            if !terms.rates[entries..].iter().chain(new_bounds).all(|x| x.is_finite()) {
                self.exact.push(summand);
                terms.directions.truncate(entries);
                terms.rates.truncate(entries);
                terms.remainder.terms.truncate(bounds);
                terms.remainder.directions.truncate(bounds * p);
            }
        }
        self.bound +=
            Rows::new(&terms.remainder.directions, p).gram(|k| terms.remainder.terms[k].bound);
        let (directions, rates) = (Rows::new(&terms.directions, p), Rows::new(&terms.rates, p));
        let mut products = Vec::new();
        for some in cut(0..rates.count(), (40_000 / triangle_size(p)).clamp(32, BLOCK)) {
            products.clear();
            for u in directions.part(some.clone()).iter() {
                (0..p).for_each(|k| products.extend(u[..=k].iter().map(|x| x * u[k])));
            }
            let (left, right) =
                (Rows::new(&products, triangle_size(p)).view(), rates.part(some).view());
            general_mat_mul(1.0, &left.t(), &right, 1.0, &mut view_mut(&mut self.derivative, p));
        }
    }
}

impl<'a> InformationSeries<'a> {
    /// The series for units whose steps have about these `lengths`, if it is cheaper than passes.
    pub fn plan(model: Model<'a>, lengths: &[f64]) -> Result<Option<Self>> {
        let (p, longest) = (model.dimension(), largest(lengths, 33));
        let pays = lengths.len() > p && model.rows() > 4 * p && triangle_size(p) <= LARGEST / p;
        let (Some(summands), [first, .., last]) =
            (model.equations.series().filter(|_| pays), &longest[..])
        else {
            return Ok(None);
        };
        // The radius covers all but a few outlying units.
        let (radius, count) = (1.25 * lengths[*first].min(3.0 * lengths[*last]), summands.count());
        let spans: Vec<_> = cut(0..count, count.div_ceil(PARTS).max(BLOCK)).collect();
        let parts = map_each(model.control, &spans, |span| {
            let mut sums = Sums::new(p);
            for block in cut(span.clone(), BLOCK) {
                model.control.check()?;
                sums.add_block(&*summands, block, radius);
            }
            Ok(sums)
        })?;
        let (mut sums, mut constant) = (Sums::new(p), Matrix::identity(p, p));
        for part in parts {
            add_scaled(&mut sums.derivative, 1.0, &part.derivative);
            sums.bound += part.bound;
            sums.exact.extend(part.exact);
        }
        model.allow_passes(lengths.len(), sums.exact.len() as f64 / count as f64)?;
        for &summand in &sums.exact {
            summands.add_information(
                summand,
                &vec![0.0; p],
                Removal::default(),
                -1.0,
                &mut constant,
            );
        }
        Ok(Some(Self { summands, sums, constant, radius }))
    }

    fn without(&self, rows: &[usize], t: &[f64], change: &[f64]) -> Option<Matrix> {
        let (p, point) = (t.len(), Vector::from_column_slice(t));
        let error = dot(t, (&self.sums.bound * point).as_slice());
        if !(norm(t) <= self.radius && error <= TOLERANCE) {
            return None;
        }
        let entry = |j: usize, k: usize| change[triangle_size(j.max(k)) + j.min(k)];
        let mut information = Matrix::from_fn(p, p, |j, k| self.constant[(j, k)] + entry(j, k));
        let mut add = |summand: usize, removal: Removal, sign: f64| {
            self.summands.add_information(summand, t, removal, sign, &mut information);
        };
        self.sums.exact.iter().for_each(|&summand| add(summand, Removal::default(), 1.0));
        for summand in self.summands.touched_by(rows) {
            add(summand, Removal::default(), -1.0);
            add(summand, Removal::of(rows), 1.0);
        }
        let from_identity = information.norm_squared() - 2.0 * information.trace() + p as f64;
        let least_eigenvalue = 1.0 - from_identity.max(0.0).sqrt();
        let is_enough = least_eigenvalue > 0.1 && error <= TOLERANCE * (least_eigenvalue - error);
        is_enough.then_some(information)
    }

    /// Gives `visit` the position of each of `points` at which the bound holds, and the information
    /// there without the rows of that position.
    pub fn each<'r>(
        &self,
        points: Rows,
        rows: impl Fn(usize) -> &'r [usize],
        mut visit: impl FnMut(usize, Matrix),
    ) {
        let (p, size) = (points.width(), triangle_size(points.width()));
        for some in cut(0..points.count(), (40_000 / size).clamp(8, BLOCK)) {
            let mut changes = vec![0.0; some.len() * size];
            Rows::new(&self.sums.derivative, p)
                .add_products(points.part(some.clone()), &mut changes);
            for (k, change) in some.zip(changes.chunks_exact(size)) {
                if let Some(information) = self.without(rows(k), points.row(k), change) {
                    visit(k, information);
                }
            }
        }
    }
}
