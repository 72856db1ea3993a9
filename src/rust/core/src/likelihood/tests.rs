//! The identities that every likelihood must satisfy, with every predictor.

use crate::error::Error;
use crate::interface::{Contribution, Information, Model, Removal};
use crate::kernel::probe::axis;
use crate::kernel::{norm, Control, Matrix, Rows, Vector};
use crate::tests::*;

const ROWS: usize = 600;
const STEP: f64 = 1e-5;
/// One row, rows of several sets, and a whole set with part of the next.
const UNITS: [&[usize]; 3] = [&[7], &[2, 3, 40, 599], &[12, 13, 14, 15, 16, 17, 18]];

/// Gives `check` each model, at a point that is not its estimate.
fn each_model(check: impl Fn(Entry, Model, &Vector)) {
    let (study, control) = (Study::drawn(ROWS, 1), Control::default());
    for entry in catalogue() {
        let equations = entry.on(&study);
        let t = Vector::from_fn(equations.dimension(), |j, _| 0.05 * (1.0 + j as f64).sin());
        check(entry, Model::unscaled(&*equations, &control), &t);
    }
}

#[track_caller]
fn assert_same(entry: Entry, found: &[f64], wanted: &[f64], tolerance: f64) {
    let gap: Vec<f64> = found.iter().zip(wanted).map(|(a, b)| a - b).collect();
    assert!(norm(&gap) <= tolerance * (1.0 + norm(wanted)), "{entry}: {found:?} is not {wanted:?}");
}

fn information(model: Model, t: &Vector, removal: Removal, kind: Information) -> Matrix {
    model.at(t.as_slice(), kind).unwrap().information(removal, kind).unwrap()
}

#[test]
fn the_score_and_the_information_are_derivatives_of_the_deviance() {
    each_model(|entry, model, t| {
        for removal in
            [Removal::default(), Removal::of(UNITS[1]), Removal { rows: UNITS[2], keep: 0.4 }]
        {
            // Correlated rows can be deleted, but not downweighted.
            if removal.keep > 0.0
                && matches!(model.evaluate(t.as_slice(), removal), Err(Error::Undefined(_)))
            {
                continue;
            }
            let at = |t: &Vector| model.evaluate(t.as_slice(), removal).unwrap();
            let difference = |j: usize| {
                let [up, down] = [STEP, -STEP].map(|step| at(&(t + axis(t.len(), j) * step)));
                (
                    (down.totals - up.totals).deviance / (4.0 * STEP),
                    (down.score - up.score) / (2.0 * STEP),
                )
            };
            let (score, columns): (Vec<f64>, Vec<Vector>) = (0..t.len()).map(difference).unzip();
            assert_same(entry, at(t).score.as_slice(), &score, 1e-7);
            let observed = information(model, t, removal, Information::Observed);
            assert_same(
                entry,
                observed.as_slice(),
                Matrix::from_columns(&columns).as_slice(),
                1e-6,
            );
        }
    });
}

#[test]
fn the_expected_information_is_the_observed_where_the_data_are_the_fitted_values() {
    each_model(|entry, model, t| {
        let Some(fitted) = model.equations.objective().unwrap().expectation().unwrap() else {
            return;
        };
        let (origin, all) = (t * 0.0, Removal::default());
        let wanted = information(
            Model { equations: &*fitted, ..model },
            &origin,
            all,
            Information::Observed,
        );
        let found = information(model, &origin, all, Information::Expected);
        assert_same(entry, found.as_slice(), wanted.as_slice(), 1e-8);
    });
}

#[test]
fn a_removal_gives_the_equations_of_the_rest_even_in_a_shared_pass() {
    let study = Study::drawn(ROWS, 1);
    each_model(|entry, model, t| {
        let points = t.as_slice().repeat(UNITS.len());
        let together = model.evaluate_many(Rows::new(&points, t.len()), &UNITS.map(Removal::of));
        for (rows, found) in UNITS.into_iter().zip(together.unwrap()) {
            let rest = entry.on(&study.without(rows));
            let rest = Model { equations: &*rest, ..model };
            let wanted = rest.evaluate(t.as_slice(), Removal::default()).unwrap();
            assert_same(entry, found.score.as_slice(), wanted.score.as_slice(), 1e-9);
            assert_same(entry, &[found.totals.deviance], &[wanted.totals.deviance], 1e-10);
            for kind in [Information::Expected, Information::Observed] {
                let (found, wanted) = (
                    information(model, t, Removal::of(rows), kind),
                    information(rest, t, Removal::default(), kind),
                );
                assert_same(entry, found.as_slice(), wanted.as_slice(), 1e-8);
            }
        }
    });
}

#[test]
fn a_units_terms_are_the_difference_of_the_totals() {
    each_model(|entry, model, t| {
        let kind = Information::Observed;
        let derivatives = model.at(t.as_slice(), kind).unwrap();
        for rows in UNITS.into_iter().filter(|_| !entry.holds_theta()) {
            let mut own = Contribution::default();
            own.reset(t.len());
            derivatives.contributions().unwrap().add(rows, kind, &mut own).unwrap();
            let removals = [Removal::default(), Removal::of(rows)];
            let [with, without] = removals.map(|x| derivatives.evaluate(x).unwrap());
            let [whole, rest] = removals.map(|x| derivatives.information(x, kind).unwrap());
            // A row's terms in risk sets are right to the first power of its share of them.
            let tolerance = if model.properties().exact_contributions { 1e-7 } else { 0.02 };
            assert_same(entry, &own.score, (with.score - without.score).as_slice(), tolerance);
            if model.properties().exact_contributions {
                let fall = (with.totals - without.totals).deviance;
                assert_same(entry, &[own.totals.deviance], &[fall], tolerance);
            }
            if !own.approximate {
                assert_same(entry, own.information().as_slice(), (whole - rest).as_slice(), 1e-7);
            }
        }
    });
}

#[test]
fn the_scores_of_the_clusters_and_the_rows_of_the_jacobian_add_up() {
    each_model(|entry, model, t| {
        let (p, derivatives) = (t.len(), model.at(t.as_slice(), Information::Expected).unwrap());
        let score = |removal| derivatives.evaluate(removal).unwrap().score;
        if let Ok(scores) = derivatives.scores(Removal::of(UNITS[1])) {
            let (mut sum, rows) = (vec![0.0; p], (0..ROWS).collect::<Vec<_>>());
            rows.chunks(SET).for_each(|set| scores.add(set, &mut sum).unwrap());
            assert_same(entry, &sum, score(Removal::of(UNITS[1])).as_slice(), 1e-9);
        }
        let Ok(jacobian) = derivatives.jacobian() else { return };
        let mut values = vec![0.0; ROWS * jacobian.height() * p];
        let residuals: Vec<f64> =
            values.chunks_mut(p).enumerate().map(|(k, out)| jacobian.row(k, out)).collect();
        let (rows, expected) = (
            Rows::new(&values, p),
            information(model, t, Removal::default(), Information::Expected),
        );
        assert_same(entry, rows.gram(|_| 1.0).as_slice(), expected.as_slice(), 1e-9);
        assert_same(
            entry,
            rows.combine(&residuals).as_slice(),
            score(Removal::default()).as_slice(),
            1e-9,
        );
    });
}
