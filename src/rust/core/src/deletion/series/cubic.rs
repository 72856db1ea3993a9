//! Exact deletion against a model's cubic, with each unit's own terms from the model too.

use super::{allowance, is_accurate, iterate, with_unfinished, Solver};
use crate::deletion::iteration::Iteration;
use crate::deletion::results::Batch;
use crate::error::Result;
use crate::kernel::products::{dot, norm, Rows};
use crate::model::cubic::{BoxedUnitTerms, Cubic, CubicModel, Remainder, UnitTerms};
use crate::model::Totals;

/// A fall in the totals, and the errors that go with it.
type Fall = (Totals, Remainder);

pub struct CubicSeries<'a>(pub Box<dyn CubicModel + 'a>);

impl CubicSeries<'_> {
    /// Each unit's falls and their errors, and the scores of the remaining data.
    fn evaluate(&self, units: &[(Iteration, BoxedUnitTerms)]) -> Result<(Vec<Fall>, Vec<f64>)> {
        let (cubic, p) = (self.0.cubic(), self.0.cubic().score.len());
        let points: Vec<f64> = units.iter().flat_map(|(unit, _)| &unit.point).copied().collect();
        let mut scores = vec![0.0; points.len()];
        let rises = cubic.evaluate(Rows::new(&points, p), &mut scores);
        let fall = |(((unit, terms), rise), score): (
            (&(Iteration, BoxedUnitTerms), Totals),
            &mut [f64],
        )| {
            let (own, mut remainder) = terms.evaluate(&unit.point, score)?;
            remainder += cubic.remainder(norm(&unit.point));
            Ok((own - rise, remainder))
        };
        let falls = units
            .iter()
            .zip(rises)
            .zip(scores.chunks_exact_mut(p))
            .map(fall)
            .collect::<Result<_>>()?;
        Ok((falls, scores))
    }
}

impl Solver for CubicSeries<'_> {
    fn solve<'u>(
        &self,
        units: Vec<Iteration<'u>>,
        full: Totals,
        tolerance: f64,
        done: &mut Batch,
    ) -> Result<Vec<Iteration<'u>>> {
        let (mut going, mut left) = (Vec::with_capacity(units.len()), Vec::new());
        for unit in units {
            let will_do = |terms: &dyn UnitTerms| {
                let (own, remainder) = terms.evaluate(&unit.point, &mut unit.point.clone())?;
                Ok(is_accurate(&unit, remainder, allowance(&unit, own, 0.7 * tolerance, 0.0)))
            };
            let inside = norm(&unit.point) <= self.0.cubic().radius;
            match inside.then(|| self.0.unit(unit.removal.rows, &will_do)).transpose()?.flatten() {
                Some(terms) => going.push((unit, terms)),
                None => left.push(unit),
            }
        }
        let evaluate = |units: &[(Iteration, BoxedUnitTerms)]| {
            let (falls, scores) = self.evaluate(units)?;
            Ok((falls.into_iter().map(|(fall, _)| fall).collect(), scores))
        };
        let converged: Vec<_> = iterate(going, tolerance, &mut left, evaluate)?
            .into_iter()
            .map(|(unit, terms, _)| (unit, terms))
            .collect();
        // Unlike the deviance, chi-squared is not flat here, so the last step counts.
        let (falls, slope) = (self.evaluate(&converged)?.0, self.0.cubic().chisq.0.norm());
        for ((unit, _), (fall, remainder)) in converged.into_iter().zip(falls) {
            let remainder = with_unfinished(remainder, &unit, slope);
            if is_accurate(&unit, remainder, allowance(&unit, fall, tolerance, slope)) {
                unit.finish(fall, full, done);
            } else {
                left.push(unit);
            }
        }
        Ok(left)
    }

    fn chisq_change(&self, t: &[f64], step: &[f64]) -> Option<f64> {
        let Cubic { chisq: (gradient, hessian), radius, .. } = self.0.cubic();
        let slope = gradient + Rows::new(hessian.as_slice(), t.len()).combine(t);
        (norm(t) <= *radius).then(|| dot(slope.as_slice(), step))
    }
}
