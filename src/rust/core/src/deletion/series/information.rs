//! The information of the remaining data at each reduced estimate, without a pass over them.
//!
//! That of all the data is taken as linear in `t`, with a bound on what this leaves out, and the
//! unit's own is subtracted exactly. See "The reduced information" in docs/mathematics.md.

use super::covering_radius;
use crate::error::Result;
use crate::kernel::blocks::{cut, map_each, BLOCK, PARTS};
use crate::kernel::products::{dot, norm, Rows};
use crate::kernel::triangle::{triangle_size, unpack, LinearMatrix};
use crate::kernel::{Matrix, Vector};
use crate::model::cubic::{CubicModel, CubicRequest, UnitTerms};
use crate::model::taylor::{InformationExpansion, TaylorTerms};
use crate::model::{Information, Model, Removal};

/// The relative error allowed in a variance. That in a standard error is half as much.
pub(super) const TOLERANCE: f64 = 1e-4;
/// The most numbers in the derivative of the information.
const LARGEST: usize = 4_000_000;

/// The sums over some summands.
pub(super) struct Sums {
    pub change: LinearMatrix,
    /// What is left out has a norm of at most `t' B t`, where this is `B`.
    pub bound: Matrix,
    /// The summands that have no bound, and are evaluated instead.
    pub exact: Vec<usize>,
}

/// A series for the information without any unit.
pub enum InformationSeries<'a> {
    Summed(Box<SummedSeries<'a>>),
    Cubic(Box<dyn CubicModel + 'a>),
}

/// That of a model whose summands each have one.
pub struct SummedSeries<'a> {
    summands: Box<dyn TaylorTerms + 'a>,
    sums: Sums,
    /// The information at the estimate, without that of the exact summands.
    constant: Matrix,
    radius: f64,
}

impl Sums {
    pub fn new(p: usize) -> Self {
        Self { change: LinearMatrix::zero(p), bound: Matrix::zeros(p, p), exact: Vec::new() }
    }

    pub fn add_rows(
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
        self.change.add_squares(Rows::new(&terms.directions, p), Rows::new(&terms.rates, p));
    }
}

/// The `information`, if an `error` of this norm leaves every variance within the tolerance.
fn if_accurate(information: Matrix, error: f64) -> Option<Matrix> {
    let from_identity =
        information.norm_squared() - 2.0 * information.trace() + information.nrows() as f64;
    let least_eigenvalue = 1.0 - from_identity.max(0.0).sqrt();
    (least_eigenvalue > 0.1 && error <= TOLERANCE * (least_eigenvalue - error))
        .then_some(information)
}

impl<'a> SummedSeries<'a> {
    fn new(
        model: Model<'a>,
        summands: Box<dyn TaylorTerms + 'a>,
        radius: f64,
        units: usize,
    ) -> Result<Self> {
        let (p, count) = (model.dimension(), summands.count());
        let spans: Vec<_> = cut(0..count, count.div_ceil(PARTS).max(BLOCK)).collect();
        let parts = map_each(model.control, &spans, |span| {
            let mut sums = Sums::new(p);
            for block in cut(span.clone(), BLOCK) {
                model.control.check()?;
                sums.add_rows(&*summands, block, radius);
            }
            Ok(sums)
        })?;
        let mut constant = match model.properties().reported {
            Information::Expected => Matrix::identity(p, p),
            kind => model.origin(kind)?.information(Removal::default(), kind)?,
        };
        let mut sums = Sums::new(p);
        for part in parts {
            sums.change.add(&part.change);
            sums.bound += part.bound;
            sums.exact.extend(part.exact);
        }
        model.allow_passes(units, sums.exact.len() as f64 / count as f64)?;
        for &summand in &sums.exact {
            summands.add_information(
                summand,
                &vec![0.0; p],
                Removal::default(),
                -1.0,
                &mut constant,
            );
        }
        Ok(Self { summands, sums, constant, radius })
    }

    fn without(&self, rows: &[usize], t: &[f64], change: &[f64]) -> Option<Matrix> {
        let (p, point) = (t.len(), Vector::from_column_slice(t));
        // A huge bound in one direction leaves rounding, of either sign, in all the others.
        let rounding = 1e-14 * self.sums.bound.trace() * dot(t, t);
        let error = dot(t, (&self.sums.bound * point).as_slice()) + rounding;
        if !(norm(t) <= self.radius && error <= TOLERANCE && self.summands.serves(rows)) {
            return None;
        }
        let mut information = unpack(change, p) + &self.constant;
        let mut add = |summand: usize, removal: Removal, sign: f64| {
            self.summands.add_information(summand, t, removal, sign, &mut information);
        };
        self.sums.exact.iter().for_each(|&summand| add(summand, Removal::default(), 1.0));
        for summand in self.summands.touched_by(rows) {
            add(summand, Removal::default(), -1.0);
            add(summand, Removal::of(rows), 1.0);
        }
        if_accurate(information, error)
    }
}

fn without_unit(
    model: &dyn CubicModel,
    rows: &[usize],
    t: &[f64],
    whole: Matrix,
    error: f64,
) -> Result<Option<Matrix>> {
    if error > TOLERANCE {
        return Ok(None);
    }
    let remaining = |terms: &dyn UnitTerms| {
        let mut information = whole.clone();
        let own_error = terms.subtract_information(t, &mut information)?;
        Ok(if_accurate(information, error + own_error))
    };
    let terms = model.unit(rows, &|terms| Ok(remaining(terms)?.is_some()))?;
    terms.map_or(Ok(None), |terms| remaining(&*terms))
}

impl<'a> InformationSeries<'a> {
    /// The series for units whose steps have about these `lengths`, if it is cheaper than passes.
    pub fn plan(model: Model<'a>, lengths: &[f64]) -> Result<Option<Self>> {
        let (p, units) = (model.dimension(), lengths.len());
        let Some(radius) = covering_radius(lengths) else { return Ok(None) };
        let pays = units > p && model.rows() > 4 * p && triangle_size(p) <= LARGEST / p;
        Ok(match model.equations.series() {
            Some(summands) if pays => {
                Some(Self::Summed(Box::new(SummedSeries::new(model, summands, radius, units)?)))
            }
            None if model.equations.cubic_pays(units, true) => model
                .equations
                .cubic(model.control, CubicRequest { radius, information: true })?
                .map(Self::Cubic),
            _ => None,
        })
    }

    /// Gives `visit` the position of each of `points` at which the bound holds, and the information
    /// there without the rows of that position.
    pub fn each<'r>(
        &self,
        points: Rows,
        rows: impl Fn(usize) -> &'r [usize],
        mut visit: impl FnMut(usize, Matrix),
    ) -> Result<()> {
        let mut outcome = Ok(());
        let mut report = |k: usize, found: Result<Option<Matrix>>| match found {
            Ok(found) => found.into_iter().for_each(|information| visit(k, information)),
            Err(error) => outcome = Err(error),
        };
        match self {
            Self::Summed(series) => series.sums.change.each(points, |k, change| {
                report(k, Ok(series.without(rows(k), points.row(k), change)))
            }),
            Self::Cubic(model) => model.cubic().each_information(points, |k, whole, error| {
                report(k, without_unit(&**model, rows(k), points.row(k), whole, error));
            }),
        }
        outcome
    }
}
