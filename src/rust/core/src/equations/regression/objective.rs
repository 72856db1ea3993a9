//! The deviance of a regression, and the models derived from it.

use super::Regression;
use crate::error::Result;
use crate::interface::{BoxedEquations, Equations, Objective, Removal, Totals};
use crate::kernel::{Control, Rows};
use crate::predictor::Depth;

impl Objective for Regression<'_> {
    fn totals(&self, control: &Control, points: Rows, removal: Removal) -> Result<Vec<Totals>> {
        if self.linear().is_some() && points.count() > 1 {
            let evaluations = self.evaluate(control, points, &vec![removal; points.count()])?;
            return Ok(evaluations.into_iter().map(|evaluation| evaluation.totals).collect());
        }
        let totals = |t: &[f64]| {
            control.check()?;
            let mut eta = self.predictor().at(t, Depth::Value)?.eta.into_owned();
            self.likelihood.evaluate(0, &mut eta, removal)
        };
        points.iter().map(totals).collect()
    }

    fn expectation(&self) -> Result<Option<BoxedEquations<'_>>> {
        let likelihood = self.likelihood.expectation(&self.origin(Depth::Value)?.eta)?;
        Ok(likelihood.map(|likelihood| Regression::sharing(self.predictor(), likelihood)))
    }

    fn linearized_canonical(&self) -> Result<BoxedEquations<'_>> {
        let values = self.origin(Depth::Gradient)?;
        let (likelihood, predictor) = self.likelihood.linearized_canonical(values.tangent())?;
        Ok(Box::new(Regression::new(Box::new(predictor), likelihood)?))
    }
}
