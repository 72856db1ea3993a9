//! The information of the remaining data at each reduced estimate, without a pass over them.
//!
//! That of all the data is taken as linear in `t`, with a bound on what this leaves out, and the
//! unit's own is subtracted exactly. See "The reduced information" in docs/mathematics.md.

use nalgebra::DVectorViewMut;

use super::approximation::{InverseInformation, Solved, VarianceQuery, VARIANCE_TOLERANCE};
use super::terms::Terms;
use crate::error::Result;
use crate::interface::{
    Information, InformationExpansion, LinearInformation, Model, Removal, Summands, UnitTerms,
};
use crate::kernel::triangle::{unpack, LinearMatrix};
use crate::kernel::{cut, dot, map_each, norm, Matrix, Rows, Vector, BLOCK, PARTS};

/// With less information than this in some direction, the series is not trusted.
const LEAST_EIGENVALUE: f64 = 0.1;

/// The sums over some summands.
pub(super) struct InformationSums {
    pub change: LinearMatrix,
    /// What is left out has a norm of at most `t' B t`, where this is `B`.
    pub bound: Matrix,
    /// The summands that have no bound, and are evaluated instead.
    pub exact: Vec<usize>,
}

/// A series for the information without any unit.
pub struct InformationSeries<'a> {
    terms: Terms<'a>,
    sums: InformationSums,
    /// The information at the estimate, without that of the exact summands.
    constant: Matrix,
    radius: f64,
}

impl InformationSums {
    pub fn new(p: usize) -> Self {
        Self { change: LinearMatrix::zero(p), bound: Matrix::zeros(p, p), exact: Vec::new() }
    }

    pub fn add_rows(
        &mut self,
        summands: &dyn Summands,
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
        self.change.add_squares(Rows::new(&terms.directions, p), Rows::new(&terms.rates, p));
    }
}

/// The `information` and the relative error in its inverse, if an `error` of this norm leaves every
/// variance within the tolerance.
fn if_accurate(information: Matrix, error: f64) -> Option<(Matrix, f64)> {
    let from_identity =
        information.norm_squared() - 2.0 * information.trace() + information.nrows() as f64;
    let least_eigenvalue = 1.0 - from_identity.max(0.0).sqrt();
    (least_eigenvalue > LEAST_EIGENVALUE
        && error <= VARIANCE_TOLERANCE * (least_eigenvalue - error))
        .then_some((information, error / (least_eigenvalue - error)))
}

impl<'a> InformationSeries<'a> {
    /// That of the summands among `terms`, for this many `units`.
    pub fn of_summands(
        model: Model,
        terms: Terms<'a>,
        radius: f64,
        units: usize,
    ) -> Result<Option<Self>> {
        let Some(summands) = terms.summands.as_deref() else { return Ok(None) };
        let (p, count) = (model.dimension(), summands.count());
        let spans: Vec<_> = cut(0..count, count.div_ceil(PARTS).max(BLOCK)).collect();
        let parts = map_each(model.control, &spans, |span| {
            let mut sums = InformationSums::new(p);
            for block in cut(span.clone(), BLOCK) {
                model.control.check()?;
                sums.add_rows(summands, block, radius);
            }
            Ok(sums)
        })?;
        let mut constant = match model.properties().reported {
            Information::Expected => Matrix::identity(p, p),
            kind => model.origin(kind)?.information(Removal::default(), kind)?,
        };
        let mut sums = InformationSums::new(p);
        for part in parts {
            sums.change.add(&part.change);
            sums.bound += part.bound;
            sums.exact.extend(part.exact);
        }
        model.allow_passes(units, sums.exact.len() as f64 / count as f64)?;
        terms.add_information(&sums.exact, &vec![0.0; p], -1.0, &mut constant);
        Ok(Some(Self { terms, sums, constant, radius }))
    }

    /// That which has been found for all the data at once.
    pub fn of_whole(whole: LinearInformation, terms: Terms<'a>) -> Self {
        let LinearInformation { radius, constant, change, remainder } = whole;
        let bound =
            Matrix::from_diagonal_element(constant.nrows(), constant.nrows(), 0.5 * remainder);
        Self { terms, sums: InformationSums { change, bound, exact: Vec::new() }, constant, radius }
    }

    /// The information without a query's unit at `t`, where that of all the data has made this
    /// `change`, with its relative error. `None` if that is too large.
    fn without(&self, query: VarianceQuery, t: &[f64], change: &[f64]) -> Option<(Matrix, f64)> {
        let (p, point) = (t.len(), Vector::from_column_slice(t));
        // A huge bound in one direction leaves rounding, of either sign, in all the others.
        let rounding = 1e-14 * self.sums.bound.trace() * dot(t, t);
        let error = dot(t, (&self.sums.bound * point).as_slice()) + rounding;
        if !(norm(t) <= self.radius && error <= VARIANCE_TOLERANCE) {
            return None;
        }
        let mut whole = unpack(change, p) + &self.constant;
        self.terms.add_information(&self.sums.exact, t, 1.0, &mut whole);
        let remaining = |mut information: Matrix, own: &dyn UnitTerms| {
            let own_error = own.subtract_information(t, &mut information);
            if_accurate(information, error + own_error)
        };
        if query.rows.is_empty() {
            return if_accurate(whole, error);
        }
        let known = query.own.and_then(|own| if_accurate(&whole + &own.change, error + own.error));
        if known.is_some() {
            return known;
        }
        let own = self.terms.of(query.rows, |own| remaining(whole.clone(), own).is_some())?;
        remaining(whole, &*own)
    }
}

impl InverseInformation for InformationSeries<'_> {
    fn solve(&self, queries: &[VarianceQuery], points: Rows) -> Result<Vec<Option<Solved>>> {
        let mut all = Vec::with_capacity(queries.len());
        let solve = |k: usize, change: &[f64]| {
            let VarianceQuery { lost: None, gradients, .. } = queries[k] else { return None };
            let (information, error) = self.without(queries[k], points.row(k), change)?;
            let factor = information.cholesky()?;
            Some(Solved::new(gradients, error, |vector| {
                factor.solve_mut(&mut DVectorViewMut::from_slice(vector, points.width()))
            }))
        };
        self.sums.change.each(points, |k, change| all.push(solve(k, change)));
        Ok(all)
    }
}
