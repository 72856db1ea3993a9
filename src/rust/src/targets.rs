//! The targets that a request names.

use fulcrum_core::error::Result;
use fulcrum_core::fit::functions::Functions;
use fulcrum_core::fit::targets::Targets;
use fulcrum_core::fit::Fit;
use fulcrum_core::model::External;

use crate::arguments::{Arguments, Fields};
use crate::reply::{entries, numbers, statuses, Values};

/// `functions` is one R function for `function_count` targets, and the last three serve only those.
pub const TARGETS: Fields =
    &["terms", "functions", "function_count", "used", "coefficients", "covariance"];

/// What a worker needs to build the targets.
pub struct TargetRequest<'a> {
    terms: Vec<usize>,
    function_count: usize,
    used: Vec<usize>,
    coefficients: &'a [f64],
    covariance: Option<&'a [f64]>,
}

impl<'a> TargetRequest<'a> {
    pub fn read(request: &'a Arguments) -> Result<Self> {
        let given = request.optional("functions").is_some();
        Ok(Self {
            terms: request.indices("terms")?,
            function_count: if given { request.count("function_count")? } else { 0 },
            used: if given { request.indices("used")? } else { Vec::new() },
            coefficients: request.optional_numbers("coefficients")?.unwrap_or_default(),
            covariance: request.optional_numbers("covariance")?,
        })
    }

    pub fn count(&self) -> usize {
        self.terms.len() + self.function_count
    }

    /// The targets, and what is known of them in the fit of all the data.
    pub fn build(&'a self, fit: &'a Fit, evaluate: External<'a>) -> Result<(Targets<'a>, Values)> {
        let (count, coefficients) = (self.function_count, self.coefficients);
        let functions =
            (count > 0).then_some(Functions { evaluate, count, used: &self.used, coefficients });
        let targets = Targets::new(fit, &self.terms, functions)?;
        let values = vec![
            ("target_statuses", statuses(targets.statuses().iter().copied())),
            ("function_values", entries(targets.function_values())),
            ("function_errors", numbers(targets.function_errors(self.covariance)?)),
        ];
        Ok((targets, values))
    }
}
