use super::studies::{estimate, Study};
use crate::deletion::influence::Measure;
use crate::fit::targets::Targets;
use crate::kernel::control::{with_threads, Control};
use crate::search::envelope::{envelope, Simulation};
use crate::search::reversal::{smallest_reversal, Question};
use crate::search::subsets::{influential_sets, Request};
use crate::table::Table;
use crate::units::Units;

#[test]
fn both_searches_find_the_pair_that_refits_find() {
    let (control, study) = (Control::default(), Study::counts(14, 4));
    let (fit, full) = (estimate(study.poisson(), &control), study.poisson_refit(&[]).0);
    let length = |pair: &[usize; 2]| (fit.root() * (&full - study.poisson_refit(pair).0)).norm();
    let pairs = (0..14).flat_map(|second| (0..second).map(move |first| [first, second]));
    let (longest, best) =
        pairs.map(|pair| (length(&pair), pair)).max_by(|a, b| a.0.total_cmp(&b.0)).unwrap();
    let targets = Targets::new(&fit, &[], None).unwrap();
    for exhaustive in [true, false] {
        let (found, _) = influential_sets(
            &fit,
            &Units::Rows(14),
            &Request {
                size: 2,
                top: 1,
                exhaustive,
                tolerance: 1e-8,
                reported: &targets,
                followed: &[],
            },
        )
        .unwrap();
        assert_eq!(found[0].members[..], best);
        assert!((found[0].length - longest).abs() < 1e-7);
    }
}

#[test]
fn a_reversal_is_one_that_a_refit_confirms() {
    let (control, study) = (Control::default(), Study::counts(60, 5));
    let fit = estimate(study.poisson(), &control);
    for critical in [None, Some(&[1.96][..])] {
        let question = Question {
            term: 2,
            estimate: 0.0,
            critical,
            dispersion: Some(1.0),
            residual_freedom: 57.0,
            limit: 30,
        };
        let (full, found) = smallest_reversal(&fit, &Units::Rows(60), &question).unwrap();
        let mut found = found.unwrap();
        found.members.sort_unstable();
        let (refit, covariance) = study.poisson_refit(&found.members);
        let error = covariance[(2, 2)].sqrt();
        assert!((found.estimate - refit[2]).abs() + (found.standard_error - error).abs() < 1e-7);
        let conclusion = |estimate: f64, error: f64| match critical {
            Some(values) => estimate.abs() > values[0] * error,
            None => estimate > 0.0,
        };
        assert_ne!(conclusion(refit[2], error), conclusion(full.estimate, full.standard_error));
    }
}

#[test]
fn the_envelope_singles_out_a_planted_outlier_on_any_number_of_threads() {
    let (control, mut study) = (Control::default(), Study::counts(40, 6));
    study.y[7] += 12.0;
    let fit = estimate(study.poisson(), &control);
    let simulation = Simulation {
        followed: None,
        measure: Measure::DeltaDeviance,
        count: 39,
        level: 0.95,
        seed: 1,
        dispersion: 1.0,
        residual_freedom: None,
    };
    let p_values = |threads: usize| {
        let (mut cells, mut statuses) = (vec![0.0; 160], vec![0; 40]);
        let table = Table::new(cells.chunks_mut(40).collect(), &mut statuses, f64::NAN).unwrap();
        with_threads(threads, || envelope(&fit, &Units::Rows(40), &simulation, &table)).unwrap();
        drop(table);
        cells.split_off(120)
    };
    let found = p_values(1);
    assert_eq!((0..40).filter(|&row| found[row] <= 0.05).collect::<Vec<_>>(), [7]);
    assert_eq!(found, p_values(3));
}
