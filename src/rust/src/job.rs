//! One call from R on one model: read both lists, build the fit on a worker, and report its health.

use extendr_api::prelude::{List, Robj};
use fulcrum_core::deletion::{with_deleter, Deleter, Deletion};
use fulcrum_core::error::Result;
use fulcrum_core::fit::{Converged, Fit, Specification};
use fulcrum_core::interface::Information;
use fulcrum_core::kernel::Control;
use fulcrum_core::units::Units;

use crate::arguments::{unknown, Arguments, Element, Fields};
use crate::description::{read_rows, with_model, MODEL};
use crate::failure::Fallible;
use crate::host::Host;
use crate::panel::PANEL;
use crate::reply::{counts, entries, numbers, positions, respond, run, statuses, Reply, Values};

/// The fields that say how to delete.
pub const METHOD: Fields = &["method", "tolerance"];

pub struct Job<'a> {
    host: &'a Host,
    model: Arguments<'a>,
    pub request: &'a Arguments<'a>,
    /// The number of rows in the model.
    pub rows: usize,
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
        ("standard_errors", numbers(fit.std_errors())),
    ]);
    values
}

impl Job<'_> {
    pub fn respond(
        model: &List,
        request: &List,
        fields: &[Fields],
        work: impl FnOnce(&Job) -> Fallible<Reply>,
    ) -> Robj {
        respond(request, fields, |host, request| {
            let model = Element::from_r(model, host)?;
            let model = Arguments::new(&model, &[MODEL])?;
            work(&Job { host, rows: read_rows(&model)?, model, request })
        })
    }

    pub fn has_instruments(&self) -> Fallible<bool> {
        Ok(self.model.list("panel", PANEL)?.is_some_and(|panel| panel.has("endogenous")))
    }

    pub fn units(&self) -> Result<Units> {
        self.request.units(self.rows)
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

    /// Runs `work` on the model, which need not be at an estimate.
    pub fn on_model(
        &self,
        work: impl Send + for<'a> FnOnce(Specification<'a>, &'a Control) -> Result<Values>,
    ) -> Fallible<Reply> {
        let model = &self.model;
        Reply::of(run(self.host, self.request, |control| with_model(model, control, work))?)
    }

    fn on_owned_fit(
        &self,
        separated: Separated,
        work: impl FnOnce(Fit) -> Result<Values> + Send,
    ) -> Fallible<Reply> {
        let covariance = self.model.optional_numbers("metric")?;
        self.on_model(|model, control| {
            let work = |fit: Fit| work(fit.measured_by(covariance)?);
            match separated {
                Separated::AsGiven => work(Fit::new(model, control)?),
                Separated::InTheLimit => Fit::with_limit(model, control, work),
            }
        })
    }

    /// Runs `work` on the fit at the coefficients that were given, unless its fitter stops early.
    fn on_estimate(
        &self,
        separated: Separated,
        work: impl FnOnce(&Fit) -> Result<Values> + Send,
    ) -> Fallible<Reply> {
        let stops_early = self.model.flag("stops_early")?;
        self.on_owned_fit(separated, |fit| {
            let fit = if stops_early { fit.polished()? } else { fit };
            Ok(with_health(&fit, work(&fit)?))
        })
    }

    /// The same, for work that takes no limit.
    pub fn on_fit(&self, work: impl FnOnce(&Fit) -> Result<Values> + Send) -> Fallible<Reply> {
        self.on_estimate(Separated::AsGiven, work)
    }

    /// Runs `work` on the fit at its solution.
    pub fn on_solution(
        &self,
        separated: Separated,
        work: impl FnOnce(&Converged) -> Result<Values> + Send,
    ) -> Fallible<Reply> {
        self.on_owned_fit(separated, |fit| {
            let fit = fit.converge()?;
            Ok(with_health(&fit, work(&fit)?))
        })
    }

    /// Runs `work` on the deleter of the fit at its solution.
    pub fn on_deleter(
        &self,
        separated: Separated,
        work: impl FnOnce(&dyn Deleter) -> Result<Values> + Send,
    ) -> Fallible<Reply> {
        self.on_solution(separated, |fit| with_deleter(fit, work))
    }

    /// Runs `work` on the fit and the method of the request.
    pub fn on_deletion(
        &self,
        separated: Separated,
        work: impl FnOnce(Deletion) -> Result<Values> + Send,
    ) -> Fallible<Reply> {
        match self.method()? {
            (_, Some(tolerance)) => {
                self.on_deleter(separated, |deleter| work(Deletion::Exact(deleter, tolerance)))
            }
            (kind, None) => self.on_estimate(separated, |fit| work(Deletion::OneStep(fit, kind))),
        }
    }
}
