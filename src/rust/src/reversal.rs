//! Entry points for the smallest reversal.

use extendr_api::prelude::{extendr, extendr_module, List, Robj};
use fulcrum_core::error::{Error, Result};
use fulcrum_core::kernel::Work;
use fulcrum_core::search::reversal::{
    nested_lower_bound, reversal_by_caller, smallest_reversal, usual_sizes, Answer, Change,
    CriticalValues, Factors, Hypothesis, LinearTarget, NestedTest, Question, Simulation,
};
use fulcrum_core::status::Status;
use fulcrum_core::units::Units;

use crate::arguments::{unknown, Arguments, Fields, UNITS};
use crate::job::{Job, Separated};
use crate::reply::{counts, numbers, positions, respond, run, Reply, Value, Values};
use crate::targets::{read_averages, read_contrasts, read_tested, NESTED, TARGETS, TESTED};
use crate::variance::{read_variance, VARIANCE};

const QUESTION: Fields = &["change", "limit", "reach", "proof_visits", "proof_bytes", "kinds"];
/// `contrast` is the weights of a linear target. `factor_levels` holds, for one factor after
/// another, each row's level or 0 for none.
const HYPOTHESIS: Fields =
    &["coefficient", "critical", "critical_df", "contrast", "factor_levels", "prior_weights"];
/// `dependence` holds the ways of clustering that simulated data keep, as `factor_levels` does.
const SIMULATION: Fields = &["nsim", "seed", "drawn_dispersion", "dependence"];
/// The error allowed in an average effect, in standard errors. It is well within a reversal's
/// margin.
const AVERAGE_TOLERANCE: f64 = 1e-7;

fn read_question<'a>(request: &Arguments<'a>) -> Result<Question<'a>> {
    let change = match request.text("change")? {
        "sign" => Change::Sign,
        "significance" => Change::Significance,
        "opposite" => Change::Opposite,
        _ => return Err(unknown("the change")),
    };
    Ok(Question {
        change,
        limit: request.count("limit")?,
        reach: request.count("reach")?,
        most_work: Work::visits(request.number("proof_visits")?),
        most_bytes: request.number("proof_bytes")?,
        kinds: request.optional("kinds", Arguments::integers)?,
    })
}

fn read_levels(request: &Arguments, name: &'static str, rows: usize) -> Result<Vec<Units>> {
    let codes = request.optional(name, Arguments::integers)?.unwrap_or_default();
    codes.chunks_exact(rows.max(1)).map(Units::from_codes).collect()
}

/// What is absent is empty. The skipped sets are end to end, each with its size and its reason.
fn values_of(answer: Answer) -> Values {
    let skipped =
        || answer.skipped.iter().flat_map(|(why, sets)| sets.iter().map(move |set| (why, set)));
    vec![
        ("members", positions(answer.members.iter().flatten().copied())),
        ("lower_bound", counts(answer.lower_bound)),
        ("shortfall", Value::Texts(answer.shortfall.iter().map(|why| why.name()).collect())),
        ("exhausted", counts([answer.exhausted])),
        ("skipped", positions(skipped().flat_map(|(_, set)| set.iter().copied()))),
        ("skipped_sizes", counts(skipped().map(|(_, set)| set.len()))),
        ("skipped_reasons", Value::Texts(skipped().map(|(why, _)| why.name()).collect())),
    ]
}

#[extendr]
fn rust_reversal(model: List, request: List) -> Robj {
    Job::respond(
        &model,
        &request,
        &[UNITS, TARGETS, TESTED, VARIANCE, QUESTION, HYPOTHESIS, SIMULATION],
        |job| {
            let (request, rows) = (job.request, job.rows);
            let (units, question) = (&job.units()?, read_question(request)?);
            let variance = &read_variance(request, rows)?;
            let (term, coefficient) =
                (request.indices("terms")?.pop(), request.number("coefficient")?);
            let critical = CriticalValues {
                df: request.numbers("critical_df")?,
                values: request.numbers("critical")?,
            };
            let levels = &read_levels(request, "factor_levels", rows)?;
            let factors = Factors { levels, weights: request.optional_numbers("prior_weights")? };
            let linear = request
                .optional_numbers("contrast")?
                .map(|weights| LinearTarget { weights, factors });
            let clusterings = &read_levels(request, "dependence", rows)?;
            let simulation = request.optional("nsim", |request, name| {
                let (seed, dispersion) =
                    (request.number("seed")? as u64, request.number("drawn_dispersion")?);
                Ok(Simulation { count: request.count(name)?, seed, dispersion, clusterings })
            })?;
            job.on_deleter(Separated::InTheLimit, |deleter| {
                let fit = deleter.fit();
                let averages = read_averages(request)?;
                let targets = &read_tested(request, fit, &averages)?
                    .0
                    .prepared(units.count(), AVERAGE_TOLERANCE)?;
                let estimate = match (term, targets.statuses().first()) {
                    (Some(term), Some(Status::Ok)) => coefficient + fit.moved()[term],
                    (Some(term), _) => return Err(Error::Diverges { term }),
                    (None, _) => {
                        coefficient + targets.function_values().first().unwrap_or(&f64::NAN)
                    }
                };
                let hypothesis =
                    Hypothesis { deleter, units, targets, estimate, variance, critical };
                let usual = simulation.map(|x| usual_sizes(hypothesis, question, linear, x));
                let sizes = usual.transpose()?.map(|x| [vec![x.observed], x.drawn].concat());
                let mut values = values_of(smallest_reversal(hypothesis, question, linear)?);
                values.push(("usual_sizes", numbers(sizes.unwrap_or_default())));
                Ok(values)
            })
        },
    )
}

// `critical` has the statistics below and above which the test is clearly on one side.
#[extendr]
fn rust_nested_bound(model: List, request: List) -> Robj {
    Job::respond(&model, &request, &[UNITS, QUESTION, NESTED, &["critical"]], |job| {
        let (request, units) = (job.request, &job.units()?);
        let (question, by_score) = (read_question(request)?, request.flag("score")?);
        let critical = request.numbers("critical")?.try_into().map_err(|_| unknown("the test"))?;
        job.on_solution(Separated::InTheLimit, |fit| {
            let (contrasts, values) = &read_contrasts(request, fit)?;
            let test = NestedTest { contrasts, values, by_score, critical };
            Ok(vec![("lower_bound", counts(nested_lower_bound(fit, units, test, question)?))])
        })
    })
}

// `refit` is the function of `reversal_by_caller`, for `units` units. Its statuses index
// `status_names`.
#[extendr]
fn rust_reversal_by_refits(request: List) -> Robj {
    respond(&request, &[QUESTION, &["refit", "units"]], |host, request| {
        let (question, units) = (read_question(request)?, request.count("units")?);
        let (call, names) = (request.function("refit")?, request.texts("status_names")?);
        let position = |code: f64| {
            let status = Status::from_name(names.get((code as usize).wrapping_sub(1))?)?;
            Some(f64::from(status as u8))
        };
        let refit = |sets: &[f64], _| {
            let mut values = call(sets, 0)?;
            for code in values.iter_mut().skip(3).step_by(4) {
                *code = position(*code).ok_or(Error::External)?;
            }
            Ok(values)
        };
        let search = |control: &_| Ok(reversal_by_caller(&refit, control, units, question)?);
        Reply::of(values_of(run(host, request, search)?))
    })
}

extendr_module! {
    mod reversal;
    fn rust_reversal;
    fn rust_nested_bound;
    fn rust_reversal_by_refits;
}
