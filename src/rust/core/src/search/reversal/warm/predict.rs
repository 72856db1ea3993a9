//! One step from a refit for each unit, and what that does to the target and its standard error.

use super::{Warm, WarmFit};
use crate::error::Result;
use crate::geometry::downdate::Downdate;
use crate::interface::{Contribution, Derivatives, Information, Model, Removal};
use crate::kernel::{dot, map_spans, Vector};
use crate::search::reversal::goal::Outcome;
use crate::search::reversal::refitter::{Detail, Move, PredictedMove, State};

/// A unit is given this share of its information, so that a direction which only it determines can
/// still be solved for. Its score has no part along that direction.
const NEARLY_ALL: f64 = 1.0 - 1e-12;
/// A target whose variance grows by more than this is lost.
const LOST: f64 = 1e6;
/// The slopes of the standard error take a pass for each coordinate, and so are not found for more.
const MOST_SLOPES: usize = 12;
/// The step for those slopes, in standard errors.
const SLOPE_STEP: f64 = 0.01;

impl<'a> Warm<'a> {
    /// The derivatives of the logarithm of the standard error, in the refit's whitened coordinates.
    fn std_error_slopes(&self, from: &State<WarmFit<'a>>, rows: &[usize]) -> Result<Vec<f64>> {
        let refit = &from.fit.refit;
        let step = SLOPE_STEP * self.hypothesis.fit().model().scale.residual;
        let slope = |axis: usize| {
            let place = |model: Model, removal: Removal| {
                let point = &refit.point + refit.whitener.column(axis) * step;
                let totals = match self.hypothesis.variance.dispersion {
                    Some(_) => refit.totals,
                    None => model.totals(point.as_slice(), removal)?,
                };
                Ok(Some(refit.placed(point, refit.whitener.clone(), totals)))
            };
            // The step may leave the valid region.
            let there = self.moved(&from.fit, rows, place).ok().flatten();
            let slope =
                there.map(|(there, _)| (there.std_error / from.outcome.std_error).ln() / step);
            slope.filter(|slope| slope.is_finite()).unwrap_or(0.0)
        };
        let slopes = (0..refit.whitener.ncols()).map(slope).collect();
        self.hypothesis.fit().model().control.check().map(|()| slopes)
    }

    /// What each move does to the sum of squared scores, if the variance is robust.
    fn meat_ratios(
        &self,
        whitened: &dyn Derivatives,
        contrast: &Vector,
        gone: &[usize],
        units: &[usize],
        way: Move,
    ) -> Result<Option<Vec<f64>>> {
        let Some(clusterings) = &self.clusterings else { return Ok(None) };
        let along = |removal: Removal| -> Result<Vec<f64>> {
            let (scores, mut score) = (whitened.scores(removal)?, vec![0.0; contrast.len()]);
            let of_row = |row: usize| {
                score.fill(0.0);
                scores.add(&[row], &mut score).map(|()| dot(&score, contrast.as_slice()))
            };
            (0..self.hypothesis.fit().rows()).map(of_row).collect()
        };
        let kept = along(Removal::of(gone))?;
        let changes = match way {
            Move::Remove => kept.iter().map(|score| -score).collect(),
            Move::Restore => along(Removal::default())?,
        };
        Ok(Some(clusterings.ratios(self.hypothesis.units, units, |k| kept[k], |k| changes[k])))
    }

    pub(super) fn one_step_each(
        &self,
        from: &State<WarmFit<'a>>,
        units: &[usize],
        way: Move,
        detail: Detail,
        gap: &(impl Fn(Outcome) -> f64 + Sync),
    ) -> Result<Vec<PredictedMove>> {
        let (hypothesis, refit) = (self.hypothesis, &from.fit.refit);
        let (model, gone) =
            (from.fit.model(hypothesis.fit().model()), hypothesis.units.union(&from.members));
        model.allow_contributions(units.len())?;
        let rest = if way == Move::Remove { model.equations.without(&gone)? } else { None };
        let model = rest.as_ref().map_or(model, |rest| Model { equations: &**rest, ..model });
        let here = model.at(refit.point.as_slice(), Information::Expected)?;
        let whitened = here.along(&refit.whitener);
        let (contributions, contrast) =
            (whitened.contributions()?, refit.whitener.tr_mul(&from.fit.gradient));
        let is_fixed = model.properties().linear_score && self.clusterings.is_none();
        let slopes = match detail == Detail::StdError && contrast.len() <= MOST_SLOPES && !is_fixed
        {
            true => self.std_error_slopes(from, &gone)?,
            false => vec![0.0; contrast.len()],
        };
        let ratios = match detail {
            Detail::Estimate => None,
            _ => self.meat_ratios(&*whitened, &contrast, &gone, units, way)?,
        };
        let side = if way == Move::Remove { 1.0 } else { -1.0 };
        let df = hypothesis.variance.df(hypothesis.fit(), from.fit.reduced(&gone));
        let factor = hypothesis.variance.factor(refit.totals.chisq, df);
        // A prediction need not allow for the unit's own part in the critical value.
        let critical = hypothesis.critical.at(hypothesis.variance.test_df(&gone, df - side));
        let spans = map_spans(units.len(), |span| {
            model.control.check()?;
            let (mut contribution, mut downdate) = (Contribution::default(), Downdate::default());
            let (mut change, mut solved) = (vec![0.0; contrast.len()], contrast.clone());
            let predict = |k: usize| {
                contribution.reset(contrast.len());
                let rows = hypothesis.units.rows(&units[k]);
                contributions.add(rows, Information::Expected, &mut contribution)?;
                contribution.scale(side * NEARLY_ALL);
                change.copy_from_slice(&contribution.score);
                solved.copy_from(&contrast);
                let mut leverage = 0.0;
                if contribution.df > 0 {
                    downdate.set(&contribution);
                    downdate.solve(&mut change);
                    downdate.solve(solved.as_mut_slice());
                    leverage = downdate.leverage.abs().min(1.0);
                }
                let inflation = contrast.dot(&solved) / contrast.norm_squared();
                let distance = dot(&contribution.score, &change);
                let chisq = refit.totals.chisq - side * contribution.totals.chisq - distance;
                let taken = if hypothesis.variance.design.is_none() { contribution.df } else { 0 };
                let df = df - side * taken as f64;
                let direct = match &ratios {
                    Some(ratios) => ratios[k].sqrt() * inflation.abs(),
                    None => {
                        (inflation * hypothesis.variance.factor(chisq, df) / factor).abs().sqrt()
                    }
                };
                let std_error = from.outcome.std_error * direct * (-dot(&slopes, &change)).exp();
                let estimate = from.outcome.estimate - dot(contrast.as_slice(), &change);
                let gap = gap(Outcome::new(estimate, std_error, critical));
                let length = (distance.abs() / if factor > 0.0 { factor } else { 1.0 }).sqrt();
                Ok(PredictedMove {
                    unit: units[k],
                    gap: if inflation.abs() < LOST { gap } else { f64::NAN },
                    doubt: (length + leverage).min(1.0) * (length + leverage) + f64::MIN_POSITIVE,
                })
            };
            span.map(predict).collect::<Result<Vec<_>>>()
        })?;
        Ok(spans.concat())
    }
}
