//! The targets that a request names.

use fulcrum_core::error::Result;
use fulcrum_core::fit::averages::{Average, Comparison};
use fulcrum_core::fit::functions::Functions;
use fulcrum_core::fit::targets::{Quantities, Targets};
use fulcrum_core::fit::Fit;
use fulcrum_core::kernel::Matrix;
use fulcrum_core::predictor::Linear;

use crate::arguments::{unknown, Arguments, Fields};
use crate::failure::Fallible;
use crate::family::read_link;
use crate::reply::{entries, numbers, statuses, Values};

/// `functions` is one R function for `function_count` targets, and the last three serve only those.
pub const TARGETS: Fields =
    &["terms", "functions", "function_count", "used", "coefficients", "covariance"];
/// The targets that only tests take. `sums` has a column of weights for each target.
pub const TESTED: Fields = &["averages", "sums"];

/// `contrasts` has a column for each of the `values`, and a row for each coefficient.
pub const NESTED: Fields = &["contrasts", "values", "score"];

const AVERAGE: Fields = &[
    "link",
    "link_parameter",
    "weights",
    "scale",
    "step",
    "reference_base",
    "reference",
    "other_base",
    "other",
];

pub fn count_targets(request: &Arguments) -> Result<usize> {
    let functions = request.optional("functions", |request, _| request.count("function_count"))?;
    Ok(request.integers("terms")?.len() + functions.unwrap_or(0))
}

/// The contrasts of a request with the fields of [`NESTED`], and their values.
pub fn read_contrasts<'a>(request: &Arguments<'a>, fit: &Fit) -> Result<(Matrix, &'a [f64])> {
    let (weights, values) = (request.numbers("contrasts")?, request.numbers("values")?);
    if values.is_empty() || weights.len() != fit.coefficients() * values.len() {
        return Err(unknown("the contrasts"));
    }
    Ok((Matrix::from_column_slice(fit.coefficients(), values.len(), weights), values))
}

fn read_average<'a>(part: Arguments<'a>) -> Fallible<Average<'a>> {
    let weights = part.numbers("weights")?;
    let design = |base, columns| -> Fallible<Linear> {
        Ok(Linear::new(part.numbers(base)?, &part.design(columns, weights.len())?)?)
    };
    let comparison = match part.text("scale")? {
        "difference" => Comparison::Difference(part.number("step")?),
        "ratio" => Comparison::Ratio,
        "odds_ratio" => Comparison::OddsRatio,
        _ => return Err(unknown("the scale of an average").into()),
    };
    let designs = [design("reference_base", "reference")?, design("other_base", "other")?];
    Ok(Average::new(read_link(&part)?, designs, weights, comparison)?)
}

/// The averages of a request with the fields of [`TESTED`]. Only a worker may read them.
pub fn read_averages<'a>(request: &Arguments<'a>) -> Fallible<Vec<Average<'a>>> {
    request.lists("averages", AVERAGE)?.into_iter().map(read_average).collect()
}

/// The number of its targets.
pub fn count_tested(request: &Arguments) -> Fallible<usize> {
    let count = count_targets(request)? + request.lists("averages", AVERAGE)?.len();
    Ok(request.optional_numbers("sums")?.map_or(count, |sums| sums.len() / count.max(1)))
}

/// Its targets, and what is known of them in the fit of all the data.
pub fn read_tested<'a>(
    request: &Arguments<'a>,
    fit: &'a Fit,
    averages: &'a [Average<'a>],
) -> Result<(Targets<'a>, Values)> {
    let sums = request.optional_numbers("sums")?;
    targets_with(request, fit, Quantities { averages, sums, ..Quantities::default() })
}

/// The same for a request with only the fields of [`TARGETS`].
pub fn read_targets<'a>(request: &Arguments<'a>, fit: &'a Fit) -> Result<(Targets<'a>, Values)> {
    targets_with(request, fit, Quantities::default())
}

fn targets_with<'a>(
    request: &Arguments<'a>,
    fit: &'a Fit,
    others: Quantities<'a>,
) -> Result<(Targets<'a>, Values)> {
    let functions = request.optional("functions", |request, name| {
        Ok(Functions {
            evaluate: request.function(name)?,
            count: request.count("function_count")?,
            used: request.indices("used")?,
            coefficients: request.numbers("coefficients")?,
        })
    })?;
    let targets =
        Targets::new(fit, Quantities { terms: request.indices("terms")?, functions, ..others })?;
    let std_errors = targets.function_std_errors(request.optional_numbers("covariance")?)?;
    let values = vec![
        ("target_statuses", statuses(targets.statuses().iter().copied())),
        ("function_values", entries(targets.function_values())),
        ("function_std_errors", numbers(std_errors)),
    ];
    Ok((targets, values))
}
