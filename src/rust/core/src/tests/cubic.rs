//! Each bound on a cubic and on a unit's terms holds, and is needed: the error is not rounding.

use rand::Rng;

use super::studies::{estimate, generator, normal_matrix, Study};
use crate::fit::Converged;
use crate::kernel::control::Control;
use crate::kernel::products::{norm, Rows};
use crate::kernel::{Matrix, Vector};
use crate::model::cox::{Cox, FollowUp};
use crate::model::cubic::{CubicModel, CubicRequest};
use crate::model::glm::{BuiltinFamily, Family, Glm, Link, Variance};
use crate::model::predictor::{Formula, Operation, Step};
use crate::model::regression::Regression;
use crate::model::strata::Ties;
use crate::model::{Information, Removal, Totals};

const ROWS: usize = 400;
const RADIUS: f64 = 0.3;

/// The greatest ratio so far of each error to its bound: score, deviance, chi-squared, information.
#[derive(Default, Debug)]
struct Worst([f64; 4]);

impl Worst {
    fn note(&mut self, position: usize, error: f64, bound: f64, size: f64) {
        let excess = error.abs() - 1e-12 * size.abs().max(ROWS as f64);
        self.0[position] = self.0[position].max(excess / bound);
    }

    #[track_caller]
    fn assert_sound_and_needed(&self, positions: std::ops::Range<usize>) {
        assert!(self.0[positions].iter().all(|ratio| (1e-5..=1.0).contains(ratio)), "{self:?}");
    }
}

fn points(p: usize) -> Vec<Vector> {
    let directions = normal_matrix(p, 12, &mut generator(5));
    let point = |k: usize| directions.column(k).normalize() * RADIUS * [0.99, 0.3, 0.003][k % 3];
    (0..12).map(point).collect()
}

fn cubic_of<'a>(fit: &'a Converged, information: bool) -> Box<dyn CubicModel + 'a> {
    let (model, request) = (fit.model(), CubicRequest { radius: RADIUS, information });
    model.equations.cubic(model.control, request).unwrap().unwrap()
}

fn information(fit: &Converged, t: &Vector, rows: &[usize]) -> Matrix {
    let derivatives = fit.model().at(t.as_slice(), Information::Expected).unwrap();
    derivatives.information(Removal::of(rows), Information::Expected).unwrap()
}

fn spectral_norm(matrix: Matrix) -> f64 {
    matrix.symmetric_eigenvalues().amax()
}

fn whole(fit: &Converged) -> Worst {
    let (model, p, mut worst) = (fit.model(), fit.dimension(), Worst::default());
    let (origin, cubics) =
        (model.evaluate_origin().unwrap().totals, [false, true].map(|x| cubic_of(fit, x)));
    for t in points(p) {
        let (truth, point) =
            (model.evaluate(t.as_slice(), Removal::default()).unwrap(), Rows::new(t.as_slice(), p));
        let mut error = -truth.score;
        let gap =
            cubics[0].cubic().evaluate(point, error.as_mut_slice())[0] - (truth.totals - origin);
        let bound = cubics[0].cubic().remainder(t.norm());
        worst.note(0, error.norm(), bound.score, 1.0);
        worst.note(1, gap.deviance, bound.totals.deviance, origin.deviance);
        worst.note(2, gap.chisq, bound.totals.chisq, origin.chisq);
        cubics[1].cubic().each_information(point, |_, found, bound| {
            worst.note(3, spectral_norm(found - information(fit, &t, &[])), bound, 1.0)
        });
    }
    worst
}

fn own(fit: &Converged, units: impl Iterator<Item = Vec<usize>>) -> Worst {
    let (model, cubic, mut worst) = (fit.model(), cubic_of(fit, false), Worst::default());
    for rows in units {
        let terms = cubic.unit(&rows, &|_| Ok(true)).unwrap().unwrap();
        for t in points(fit.dimension()) {
            let [with, without] = [&[][..], &rows]
                .map(|rows| model.evaluate(t.as_slice(), Removal::of(rows)).unwrap());
            let mut error = &with.score - &without.score;
            let (found, bound) = terms.evaluate(t.as_slice(), error.as_mut_slice()).unwrap();
            let gap: Totals = found - (with.totals - without.totals);
            worst.note(0, norm(error.as_slice()), bound.score, 1.0);
            worst.note(1, gap.deviance, bound.totals.deviance, with.totals.deviance);
            worst.note(2, gap.chisq, bound.totals.chisq, with.totals.chisq);
            let mut error = information(fit, &t, &[]) - information(fit, &t, &rows);
            let bound = terms.subtract_information(t.as_slice(), &mut error).unwrap();
            worst.note(3, spectral_norm(error), bound, 1.0);
        }
    }
    worst
}

/// Runs `check` on cohorts with skewed covariates, and on their rows' stop times and events.
fn with_cohorts(check: impl Fn(&Converged, &[f64], &[f64])) {
    let cases = [
        (Ties::Breslow, 1e6, false),
        (Ties::Efron, 40.0, true),
        (Ties::Efron, 2.0, false),
        (Ties::Breslow, 5.0, true),
    ];
    for (seed, (ties, grain, is_messy)) in (1..).zip(cases) {
        let mut rng = generator(seed);
        let x = normal_matrix(ROWS, 3, &mut rng).map(|x| (0.6 * x).exp());
        let time = |row: usize| (-grain * rng.gen::<f64>().ln() / (0.3 * x[(row, 0)]).exp()).ceil();
        let stop: Vec<f64> = (0..ROWS).map(time).collect();
        let start: Vec<f64> =
            (0..ROWS).map(|row| (0.2 * (row % 3) as f64 * stop[row]).floor()).collect();
        let weights: Vec<f64> = (0..ROWS).map(|row| 0.5 + (row % 4) as f64).collect();
        let study = Study::new(x, (0..ROWS).map(|_| f64::from(rng.gen_bool(0.7))).collect());
        let follow_up =
            FollowUp { start: is_messy.then_some(&start), stop: &stop, status: &study.y };
        let strata = (0..ROWS).map(|row| usize::from(is_messy && row % 5 == 0)).collect();
        let cox = Cox::new(strata, &follow_up, is_messy.then_some(&weights), ties).unwrap();
        check(&estimate(study.equations(Box::new(cox)), &Control::default()), &stop, &study.y);
    }
}

#[test]
fn the_cubic_of_a_cox_model_is_within_its_bounds() {
    with_cohorts(|fit, _, _| whole(fit).assert_sound_and_needed(0..4));
}

#[test]
fn being_at_risk_is_within_its_bounds_up_to_the_last_survivor() {
    with_cohorts(|fit, stop, events| {
        let mut censored: Vec<usize> = (0..ROWS).filter(|&row| events[row] == 0.0).collect();
        censored.sort_by(|&a, &b| stop[b].total_cmp(&stop[a]));
        let chosen = (0..10).chain((10..censored.len()).step_by(12));
        own(fit, chosen.map(|k| vec![censored[k]])).assert_sound_and_needed(0..4);
    });
}

#[test]
fn an_event_is_within_its_bounds_at_the_first_time_and_in_a_group() {
    with_cohorts(|fit, stop, events| {
        let failing = || (0..ROWS).filter(|&row| events[row] == 1.0);
        let first = failing().map(|row| stop[row]).fold(f64::INFINITY, f64::min);
        let earliest = failing().filter(|&row| stop[row] == first).take(5);
        own(fit, earliest.map(|row| vec![row])).assert_sound_and_needed(0..4);
        own(fit, (0..20).map(|k| (3 * k..3 * k + 3).collect())).assert_sound_and_needed(0..4);
    });
}

#[test]
fn a_measured_cubic_is_within_its_remainder() {
    let (mut rng, control) = (generator(9), Control::default());
    let x: Vec<f64> = (0..ROWS).map(|_| rng.gen_range(0.0..3.0)).collect();
    let y: Vec<f64> =
        x.iter().map(|x| (4.0 * (-x).exp() + rng.gen_range(-1.0..1.0)).max(0.0).round()).collect();
    // The mean is `exp(a + b x)`, in the formula and not in the link.
    let steps = vec![
        Step::Parameter(vec![0]),
        Step::Parameter(vec![1]),
        Step::Data(&x),
        Step::Apply(Operation::Multiply, 1, 2),
        Step::Apply(Operation::Add, 0, 3),
        Step::Apply(Operation::Exp, 4, 4),
    ];
    let formula = Formula::new(steps, ROWS, &[1.0, -0.5], vec![(-9.0, 9.0); 2]).unwrap();
    let family = Family::Builtin(BuiltinFamily::new(Link::Identity, Variance::Power(1.0)));
    let regression =
        Regression::new(Box::new(formula), Box::new(Glm::new(family, &y, None).unwrap()));
    whole(&estimate(Box::new(regression.unwrap()), &control)).assert_sound_and_needed(0..4);
}
