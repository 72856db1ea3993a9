//! Entry points for the smallest reversal.

use extendr_api::prelude::{extendr, extendr_module, List, Robj};
use fulcrum_core::error::{Error, Result};
use fulcrum_core::search::reversal::{
    reversal_by_caller, smallest_reversal, Answer, Change, Factors, LinearTarget, Question, Subject,
};
use fulcrum_core::status::Status;
use fulcrum_core::units::Units;

use crate::arguments::{unknown, Arguments, Fields, UNITS};
use crate::host::Host;
use crate::job::{Job, Separated};
use crate::reply::{counts, positions, respond, Reply, Value, Values};
use crate::targets::{TargetRequest, TARGETS};
use crate::variance::{read_variance, VARIANCE};

const QUESTION: Fields = &["change", "limit", "reach", "proof_visits", "proof_bytes"];
/// `contrast` is the weights of a linear target. `factor_levels` holds, for one factor after
/// another, each row's level or 0 for none.
const SUBJECT: Fields =
    &["coefficient", "critical", "most_freedom", "contrast", "factor_levels", "prior_weights"];

fn read_question(request: &Arguments) -> Result<Question> {
    let change = match request.text("change")? {
        "sign" => Change::Sign,
        "significance" => Change::Significance,
        _ => return Err(unknown("the change")),
    };
    Ok(Question {
        change,
        limit: request.count("limit")?,
        reach: request.count("reach")?,
        most_visits: request.number("proof_visits")?,
        most_bytes: request.number("proof_bytes")?,
    })
}

fn read_levels(request: &Arguments, rows: usize) -> Result<Vec<Units>> {
    if request.optional("factor_levels").is_none() {
        return Ok(Vec::new());
    }
    request.integers("factor_levels")?.chunks_exact(rows.max(1)).map(Units::from_codes).collect()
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
    Job::respond(&model, &request, &[UNITS, TARGETS, VARIANCE, QUESTION, SUBJECT], |job| {
        let (request, rows) = (&job.request, job.model.rows()?);
        let (units, question) = (&job.units()?, read_question(request)?);
        let (target, variance) = (TargetRequest::read(request)?, &read_variance(request, rows)?);
        let (term, critical) = (request.indices("terms")?.pop(), request.numbers("critical")?);
        let (coefficient, most_freedom) =
            (request.number("coefficient")?, request.number("most_freedom")?);
        let levels = &read_levels(request, rows)?;
        let factors = Factors { levels, weights: request.optional_numbers("prior_weights")? };
        let linear =
            request.optional_numbers("contrast")?.map(|weights| LinearTarget { weights, factors });
        job.on_solution(Separated::InTheLimit, |fit, functions| {
            let targets = &target.build(fit, functions)?.0;
            let estimate = match (term, targets.statuses().first()) {
                (Some(term), Some(Status::Ok)) => coefficient + fit.moved()[term],
                (Some(term), _) => return Err(Error::Diverges { term }),
                (None, _) => targets.function_values().first().copied().unwrap_or(f64::NAN),
            };
            let subject =
                Subject { fit, units, targets, estimate, variance, critical, most_freedom };
            smallest_reversal(subject, question, linear).map(values_of)
        })
    })
}

// `refit` is the function of `reversal_by_caller`, for `units` units. Its statuses index
// `status_names`.
#[extendr]
fn rust_reversal_by_refits(request: List) -> Robj {
    respond(&request, &[QUESTION, &["refit", "units"]], |request| {
        let (question, units) = (read_question(&request)?, request.count("units")?);
        let (host, context) = Host::new(&request, vec![request.optional("refit").cloned()])?;
        let (call, names) = (context.function(0), request.texts("status_names")?);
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
        let search = || reversal_by_caller(&refit, &context.control, units, question);
        Reply::of(values_of(host.run(&context, search)?))
    })
}

extendr_module! {
    mod reversal;
    fn rust_reversal;
    fn rust_reversal_by_refits;
}
