//! The targets that a request names.

use fulcrum_core::error::Result;
use fulcrum_core::fit::functions::Functions;
use fulcrum_core::fit::targets::Targets;
use fulcrum_core::fit::Fit;

use crate::arguments::{Arguments, Fields};
use crate::reply::{entries, numbers, statuses, Values};

/// `functions` is one R function for `function_count` targets, and the last three serve only those.
pub const TARGETS: Fields =
    &["terms", "functions", "function_count", "used", "coefficients", "covariance"];

pub fn count_targets(request: &Arguments) -> Result<usize> {
    let functions = request.optional("functions", |request, _| request.count("function_count"))?;
    Ok(request.integers("terms")?.len() + functions.unwrap_or(0))
}

/// The targets, and what is known of them in the fit of all the data.
pub fn read_targets<'a>(request: &Arguments<'a>, fit: &'a Fit) -> Result<(Targets<'a>, Values)> {
    let functions = request.optional("functions", |request, name| {
        Ok(Functions {
            evaluate: request.function(name)?,
            count: request.count("function_count")?,
            used: request.indices("used")?,
            coefficients: request.numbers("coefficients")?,
        })
    })?;
    let targets = Targets::new(fit, &request.indices("terms")?, functions)?;
    let std_errors = targets.function_std_errors(request.optional_numbers("covariance")?)?;
    let values = vec![
        ("target_statuses", statuses(targets.statuses().iter().copied())),
        ("function_values", entries(targets.function_values())),
        ("function_std_errors", numbers(std_errors)),
    ];
    Ok((targets, values))
}
