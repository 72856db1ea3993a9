//! One call from R on one model: read both lists, build the fit on a worker, and report its health.

use extendr_api::prelude::{List, Robj};
use fulcrum_core::deletion::Method;
use fulcrum_core::error::Result;
use fulcrum_core::kernel::control::Control;
use fulcrum_core::model::likelihood::BoxedLikelihood;
use fulcrum_core::model::Fit;
use fulcrum_core::units::Units;

use crate::arguments::{unknown, Arguments};
use crate::description::{BoxedPredictor, Description};
use crate::failure::Outcome;
use crate::host::Host;
use crate::reply::{positions, respond, Numbers, Reply};

pub struct Job {
    pub model: Description,
    pub request: Arguments,
}

fn health(fit: &Fit) -> Numbers {
    let health = fit.health();
    vec![
        ("deviance", vec![health.deviance]),
        ("chisq", vec![health.chisq]),
        ("counted_rows", vec![health.counted_rows as f64]),
        ("score_length", vec![health.score_length]),
        ("diverging", positions(health.diverging.iter().copied())),
        ("maximum", vec![f64::from(health.maximum as i32)]),
        ("moved", fit.moved().as_slice().to_vec()),
        ("standard_errors", fit.standard_errors()),
    ]
}

impl Job {
    pub fn respond(
        model: &List,
        request: &List,
        work: impl FnOnce(&Self) -> Outcome<Reply>,
    ) -> Robj {
        respond(request, |request| {
            work(&Self { model: Description::new(&Arguments::from_r(model)?)?, request })
        })
    }

    pub fn units(&self) -> Result<Units> {
        self.request.units(self.model.rows()?)
    }

    pub fn method(&self) -> Result<Method> {
        Ok(match self.request.text("method")? {
            "scoring" | "invariant" => Method::Scoring,
            "newton" => Method::Newton,
            "exact" => Method::Exact(self.request.number("tolerance")?),
            _ => return Err(unknown("the method")),
        })
    }

    /// Runs `work` on the fit. The request's `estimate` or `converge` moves to the maximum first.
    pub fn run(&self, work: impl FnOnce(&Fit) -> Result<Numbers> + Send) -> Outcome<Reply> {
        let (estimate, converge) = (self.request.flag("estimate"), self.request.flag("converge"));
        self.run_on_parts(|predictor, likelihood, control| {
            let build = if estimate { Fit::estimate } else { Fit::new };
            let mut fit = build(predictor, likelihood, control)?;
            if converge {
                fit.converge()?;
            }
            Ok([health(&fit), work(&fit)?].concat())
        })
    }

    /// Runs `work` on the predictor and the likelihood, which need not be at an estimate.
    pub fn run_on_parts<Work>(&self, work: Work) -> Outcome<Reply>
    where
        Work: Send
            + for<'a> FnOnce(BoxedPredictor<'a>, BoxedLikelihood<'a>, &'a Control) -> Result<Numbers>,
    {
        let (host, context) = Host::new(&self.request, self.model.callbacks())?;
        let functions = [context.function(0), context.function(1)];
        let (predictor, likelihood) = (self.model.predictor()?, self.model.likelihood()?);
        let numbers = host.run(&context, || {
            work(predictor(&functions[0])?, likelihood(&functions[1])?, &context.control)
        })?;
        Reply::of(numbers)
    }
}
