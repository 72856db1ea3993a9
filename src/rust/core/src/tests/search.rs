use super::studies::{estimate, Study};
use crate::deletion::influence::Measure;
use crate::fit::targets::Targets;
use crate::inference::variance::{DfRule, Variance};
use crate::kernel::control::{with_threads, Control};
use crate::search::envelope::{envelope, Simulation};
use crate::search::reversal::{smallest_reversal, Change, Question, Subject};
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
    let targets = &Targets::new(&fit, &[2], None).unwrap();
    let variance = &Variance {
        sandwich: None,
        dispersion: Some(1.0),
        residual_freedom: 57.0,
        design: None,
        df_rule: DfRule::Fixed,
        is_inflated: false,
    };
    let (units, estimate) = (&Units::Rows(60), fit.moved()[2]);
    let subject = Subject {
        fit: &fit,
        units,
        targets,
        estimate,
        variance,
        critical: &[1.96],
        most_freedom: 57.0,
    };
    for change in [Change::Sign, Change::Significance] {
        let question = Question { change, limit: 30, reach: 30, most_visits: 1e9, most_bytes: 1e9 };
        let found = smallest_reversal(subject, question, None).unwrap();
        let conclusion = |gone: &[usize]| {
            let (refit, covariance) = study.poisson_refit(gone);
            match change {
                Change::Significance => refit[2].abs() > 1.96 * covariance[(2, 2)].sqrt(),
                Change::Sign => refit[2] > 0.0,
            }
        };
        let members = found.members.unwrap();
        assert_ne!(conclusion(&members), conclusion(&[]));
        assert!(found.lower_bound.unwrap() <= members.len());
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
