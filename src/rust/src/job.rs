//! One call from R on one model: read both lists, build the fit on a worker, and report its health.

use extendr_api::prelude::{List, Robj};
use fulcrum_core::deletion::Deletion;
use fulcrum_core::error::Result;
use fulcrum_core::fit::{Converged, Fit};
use fulcrum_core::kernel::control::Control;
use fulcrum_core::model::{BoxedEquations, External, Information};
use fulcrum_core::units::Units;

use crate::arguments::{unknown, Arguments, Fields};
use crate::description::Description;
use crate::failure::Outcome;
use crate::host::Host;
use crate::reply::{counts, entries, numbers, positions, respond, statuses, Reply, Values};

/// The fields that say how to delete.
pub const METHOD: Fields = &["method", "tolerance"];

pub struct Job {
    pub model: Description,
    pub request: Arguments,
}

/// What stands for a fit whose data are separated.
#[derive(Clone, Copy)]
pub enum Separated {
    /// The model where its fitter stopped.
    AsGiven,
    /// The limiting model, for work that reports each target on its own.
    InTheLimit,
}

/// The `values`, with the health of the fit that they are from.
pub fn with_health(fit: &Fit, mut values: Values) -> Values {
    let health = fit.health();
    values.extend([
        ("deviance", numbers([health.deviance])),
        ("chisq", numbers([health.chisq])),
        ("counted_rows", counts([health.counted_rows])),
        ("score_length", numbers([health.score_length])),
        ("diverging", positions(health.diverging.iter().copied())),
        ("maximum", statuses([health.maximum])),
        ("moved", entries(fit.moved())),
        ("standard_errors", numbers(fit.standard_errors())),
    ]);
    values
}

impl Job {
    pub fn respond(
        model: &List,
        request: &List,
        fields: &[Fields],
        work: impl FnOnce(&Self) -> Outcome<Reply>,
    ) -> Robj {
        respond(request, fields, |request| {
            work(&Self { model: Description::from_r(model)?, request })
        })
    }

    pub fn units(&self) -> Result<Units> {
        self.request.units(self.model.rows()?)
    }

    /// The information of one step, and the tolerance if the deletion is exact.
    pub fn method(&self) -> Result<(Information, Option<f64>)> {
        Ok(match self.request.text("method")? {
            "scoring" | "invariant" => (Information::Expected, None),
            "newton" => (Information::Observed, None),
            "exact" => (Information::Expected, Some(self.request.number("tolerance")?)),
            _ => return Err(unknown("the method")),
        })
    }

    /// Runs `work` on the equations, which need not be at an estimate. It also gets the request's
    /// `functions`.
    pub fn on_equations<Work>(&self, work: Work) -> Outcome<Reply>
    where
        Work:
            Send + for<'a> FnOnce(BoxedEquations<'a>, &'a Control, External<'a>) -> Result<Values>,
    {
        let mut callbacks = self.model.callbacks().to_vec();
        if self.request.declares("functions") {
            callbacks.push(self.request.optional("functions").cloned());
        }
        let (host, context) = Host::new(&self.request, callbacks)?;
        let [first, second, targets] = [0, 1, 2].map(|position| context.function(position));
        let build = self.model.builder(&context.control)?;
        Reply::of(
            host.run(&context, || work(build([&first, &second])?, &context.control, &targets))?,
        )
    }

    fn on_owned_fit(
        &self,
        separated: Separated,
        work: impl FnOnce(Fit, External) -> Result<Values> + Send,
    ) -> Outcome<Reply> {
        let covariance = self.model.covariance()?;
        self.on_equations(|equations, control, functions| {
            let work = |fit: Fit| work(fit.measured_by(covariance)?, functions);
            match separated {
                Separated::AsGiven => work(Fit::new(equations, control)?),
                Separated::InTheLimit => Fit::with_limit(equations, control, work),
            }
        })
    }

    /// Runs `work` on the fit at the coefficients that were given, unless its fitter stops early.
    fn on_estimate(
        &self,
        separated: Separated,
        work: impl FnOnce(&Fit, External) -> Result<Values> + Send,
    ) -> Outcome<Reply> {
        let stops_early = self.model.stops_early()?;
        self.on_owned_fit(separated, |fit, functions| {
            let fit = if stops_early { fit.polished()? } else { fit };
            Ok(with_health(&fit, work(&fit, functions)?))
        })
    }

    /// The same, for work that takes no limit and no functions.
    pub fn on_fit(&self, work: impl FnOnce(&Fit) -> Result<Values> + Send) -> Outcome<Reply> {
        self.on_estimate(Separated::AsGiven, |fit, _| work(fit))
    }

    /// Runs `work` on the fit at its solution.
    pub fn on_solution(
        &self,
        separated: Separated,
        work: impl FnOnce(&Converged, External) -> Result<Values> + Send,
    ) -> Outcome<Reply> {
        self.on_owned_fit(separated, |fit, functions| {
            let fit = fit.converge()?;
            Ok(with_health(&fit, work(&fit, functions)?))
        })
    }

    /// Runs `work` on the fit and the method of the request.
    pub fn on_deletion(
        &self,
        separated: Separated,
        work: impl FnOnce(Deletion, External) -> Result<Values> + Send,
    ) -> Outcome<Reply> {
        match self.method()? {
            (_, Some(tolerance)) => self.on_solution(separated, |fit, functions| {
                work(Deletion::Exact(fit, tolerance), functions)
            }),
            (kind, None) => self.on_estimate(separated, |fit, functions| {
                work(Deletion::OneStep(fit, kind), functions)
            }),
        }
    }
}
