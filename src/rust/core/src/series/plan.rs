//! Chooses the series that suits a model and a number of units, if any is cheaper than passes.

use std::cell::OnceCell;
use std::sync::Arc;

use super::approximation::{Approximation, InverseInformation, Purpose};
use super::blocked::{BlockSeries, BlockVariances};
use super::forecast::{covering_radius, Forecaster};
use super::information::InformationSeries;
use super::measured_cubic::{cubic_passes, measured_cubic, measured_information};
use super::measured_summands::MeasuredSummands;
use super::parts::typical_row;
use super::polynomial::Polynomials;
use super::terms::Terms;
use super::tiers::{Tier, TieredSeries};
use crate::error::Result;
use crate::interface::{Blocks, Cubic, KnownCubic, Model, UnitSeries};
use crate::kernel::triangle::triangle_size;
use crate::kernel::Work;
use crate::predictor::{Design, Linear};

/// Series for blocks take about as much work as passes for this many units.
const FEW_UNITS: usize = 8;
/// With fewer rows than this, passes are cheap, and a cubic's remainder is seldom small enough.
const FEW_ROWS: usize = 300;
/// The most numbers in a third derivative.
const LARGEST: usize = 4_000_000;
/// A part is evaluated twice, and slowly, so it must be this many times smaller than the data.
const SMALLER: usize = 4;
/// How much faster a likelihood's own pass over many points is, for each point.
const BATCH_SPEED: usize = 12;
/// About how many passes a unit takes without a series.
pub const UNIT_PASSES: f64 = 5.0;

/// What a series is built from.
enum Source<'a> {
    Blocks(Blocks<'a>),
    /// The series of each summand, known or measured.
    Summands(Terms<'a>),
    KnownCubic(&'a dyn KnownCubic, &'a Linear<'a>, Terms<'a>),
    /// Differences of passes over all the data.
    Passes(Terms<'a>),
}

/// The source for this many `units`, whose `variances` are wanted or else their sums.
fn source(model: Model<'_>, units: usize, variances: bool) -> Option<Source<'_>> {
    let (equations, n, p) = (model.equations, model.rows(), model.dimension());
    if let Some(blocks) = equations.blocks() {
        return (units > FEW_UNITS).then_some(Source::Blocks(blocks));
    }
    if let summands @ Some(_) = equations.summands() {
        return Some(Source::Summands(Terms { summands, ..Terms::default() }));
    }
    let parts = equations.parts()?;
    let up_to = |most: usize| Terms { parts: Some((model, parts, most)), ..Terms::default() };
    let is_known = !variances && parts.likelihood.known_rows().is_some();
    let measured = MeasuredSummands::new(model, parts);
    if let Some(measured) = measured.filter(|summands| is_known || summands.are_measurable()) {
        return Some(Source::Summands(Terms { summands: Some(Box::new(measured)), ..up_to(n) }));
    }
    if p.pow(3) / 2 > LARGEST || n < FEW_ROWS {
        return None;
    }
    let linear = equations.design().map(Design::stored);
    let is_batched = linear.and(parts.likelihood.batch_evaluation()).is_some() && !variances;
    let most = n / (SMALLER * if is_batched { BATCH_SPEED } else { 1 });
    if let Some((cubic, linear)) = parts.likelihood.cubic().zip(linear) {
        // It takes about as much work as the passes of this many units, and then `p^3` for each.
        let least = if variances { 10 + p } else { 100 + p * p };
        let passes = model.properties().shared_pass.map(|pass| pass * UNIT_PASSES);
        let pays = units > least && passes.map_or(true, |passes| passes > Work(p.pow(3) as f64));
        return pays.then(|| Source::KnownCubic(cubic, linear, up_to(most)));
    }
    let pays = units > cubic_passes(p)
        && parts.likelihood.part(typical_row(model).as_slice(), most).is_some();
    pays.then(|| Source::Passes(up_to(most)))
}

/// Whether the model has a series for the sums, or the `variances`, without this many `units`.
pub fn has_series(model: Model, units: usize, variances: bool) -> bool {
    source(model, units, variances).is_some()
}

/// A likelihood's own cubic, and the series of its units.
type Expanded<'a> = (Cubic, Arc<dyn UnitSeries + 'a>);

/// Makes the series for one set of units. What several of them need is found once.
pub struct Planner<'a, 'l> {
    model: Model<'a>,
    units: usize,
    measure: &'l dyn Fn() -> Result<Vec<f64>>,
    lengths: OnceCell<Result<Vec<f64>>>,
    expanded: OnceCell<Result<Option<Expanded<'a>>>>,
}

impl<'a, 'l> Planner<'a, 'l> {
    /// For this many `units`. `measure` gives their [`Planner::lengths`], if those are needed.
    pub fn new(model: Model<'a>, units: usize, measure: &'l dyn Fn() -> Result<Vec<f64>>) -> Self {
        Self { model, units, measure, lengths: OnceCell::new(), expanded: OnceCell::new() }
    }

    /// The number of units.
    pub fn units(&self) -> usize {
        self.units
    }

    /// About how far each unit moves the estimate.
    fn lengths(&self) -> Result<&[f64]> {
        self.lengths.get_or_init(self.measure).as_deref().map_err(Clone::clone)
    }

    /// How far a series must reach, unless no unit moves the estimate.
    pub fn radius(&self) -> Result<Option<f64>> {
        self.lengths().map(covering_radius)
    }

    fn expanded(
        &self,
        known: &'a dyn KnownCubic,
        linear: &'a Linear<'a>,
    ) -> Result<Option<&Expanded<'a>>> {
        let expand = || {
            let Some(radius) = self.radius()? else { return Ok(None) };
            let found = known.expand(self.model.control, linear, radius)?;
            Ok(found.map(|(cubic, series)| (cubic, Arc::from(series))))
        };
        self.expanded.get_or_init(expand).as_ref().map(Option::as_ref).map_err(Clone::clone)
    }

    /// The series of the sums, if one is worth building.
    pub fn sums(&self, purpose: Purpose) -> Result<Option<Box<dyn Approximation + 'a>>> {
        let Self { model, units, .. } = *self;
        let one_tier = |cubic: &Cubic| {
            let polynomials = Polynomials::of_cubic(cubic);
            vec![Tier { exact: Vec::new(), polynomials, corrects_chisq: false }]
        };
        let (terms, tiers) = match source(model, units, false) {
            None => return Ok(None),
            Some(Source::Blocks(blocks)) => {
                return Ok(Some(Box::new(BlockSeries::new(model, blocks)?)))
            }
            Some(Source::Summands(terms)) => {
                let Some(summands) = terms.summands.as_deref() else { return Ok(None) };
                let tiers = Forecaster::tiers(model, summands, purpose, units, || self.lengths())?;
                (terms, tiers)
            }
            Some(Source::KnownCubic(known, linear, terms)) => {
                let Some((cubic, series)) = self.expanded(known, linear)? else { return Ok(None) };
                (Terms { series: Some(Arc::clone(series)), ..terms }, Some(one_tier(cubic)))
            }
            Some(Source::Passes(terms)) => {
                let Some(radius) = self.radius()? else { return Ok(None) };
                (terms, measured_cubic(model, radius)?.as_ref().map(one_tier))
            }
        };
        Ok(tiers.map(|tiers| Box::new(TieredSeries::new(terms, tiers)) as Box<_>))
    }

    /// The same for the information. A variance that `is_robust` needs its solutions to more digits.
    pub fn information(&self, is_robust: bool) -> Result<Option<Box<dyn InverseInformation + 'a>>> {
        let (model, units, p) = (self.model, self.units, self.model.dimension());
        let sums_pay = units > p && model.rows() > 4 * p && triangle_size(p) <= LARGEST / p;
        let source = match source(model, units, true) {
            None => return Ok(None),
            Some(Source::Blocks(blocks)) => {
                return Ok(Some(Box::new(BlockVariances::new(model, blocks, is_robust)?)))
            }
            Some(source) => source,
        };
        let series = match (source, self.radius()?) {
            (Source::Summands(terms), Some(radius)) if sums_pay => {
                InformationSeries::of_summands(model, terms, radius, units)?
            }
            (Source::KnownCubic(known, linear, terms), _) => {
                self.expanded(known, linear)?.map(|(cubic, series)| {
                    let terms = Terms { series: Some(Arc::clone(series)), ..terms };
                    InformationSeries::of_whole(cubic.information.clone(), terms)
                })
            }
            (Source::Passes(terms), Some(radius)) => measured_information(model, radius)?
                .map(|whole| InformationSeries::of_whole(whole, terms)),
            _ => None,
        };
        Ok(series.map(|series| Box::new(series) as Box<_>))
    }
}
