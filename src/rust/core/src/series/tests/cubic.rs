//! Each bound on a cubic and on a unit's terms holds, and is needed: the error is not rounding.

use rand::Rng;

use crate::equations::regression::Regression;
use crate::fit::Converged;
use crate::interface::{Cubic, Information, Model, Removal, Totals, UnitSeries};
use crate::kernel::triangle::unpack;
use crate::kernel::{norm, Control, Matrix, Rows, Vector};
use crate::likelihood::cox::{Cox, FollowUp};
use crate::likelihood::glm::{BuiltinFamily, Family, Glm, Link, VarianceFunction};
use crate::likelihood::strata::Ties;
use crate::predictor::{Formula, Instruction, Operation};
use crate::series::approximation::Orders;
use crate::series::measured_cubic::{measured_cubic, measured_information};
use crate::series::polynomial::Polynomials;
use crate::tests::*;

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

/// The model's own cubic and the series of its units, if it has them.
fn known<'a>(fit: &'a Converged) -> Option<(Cubic, Box<dyn UnitSeries + 'a>)> {
    let Model { equations, control, .. } = fit.model();
    let cubic = equations.parts()?.likelihood.cubic()?;
    cubic.expand(control, equations.design()?.stored(), RADIUS).unwrap()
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
    let (cubic, linear) = match known(fit) {
        Some((cubic, _)) => (Polynomials::of_cubic(&cubic), cubic.information),
        None => (
            Polynomials::of_cubic(&measured_cubic(model, RADIUS).unwrap().unwrap()),
            measured_information(model, RADIUS).unwrap().unwrap(),
        ),
    };
    let origin = model.evaluate_origin().unwrap().totals;
    for t in points(p) {
        let truth = model.evaluate(t.as_slice(), Removal::default()).unwrap();
        let point = Rows::new(t.as_slice(), p);
        let ((rises, score), bound) =
            (cubic.evaluate(point, Orders::ALL), cubic.remainder(t.norm()));
        let gap = rises[0] - (truth.totals - origin);
        worst.note(0, (Vector::from(score) - truth.score).norm(), bound.score, 1.0);
        worst.note(1, gap.deviance, bound.totals.deviance, origin.deviance);
        worst.note(2, gap.chisq, bound.totals.chisq, origin.chisq);
        linear.change.each(point, |_, change| {
            let error = &linear.constant + unpack(change, p) - information(fit, &t, &[]);
            worst.note(3, spectral_norm(error), 0.5 * linear.remainder * t.norm_squared(), 1.0)
        });
    }
    worst
}

fn own(fit: &Converged, units: impl Iterator<Item = Vec<usize>>) -> Worst {
    let (model, series, mut worst) = (fit.model(), known(fit).unwrap().1, Worst::default());
    for rows in units {
        let terms = series.of(&rows).unwrap();
        for t in points(fit.dimension()) {
            let [with, without] = [&[][..], &rows]
                .map(|rows| model.evaluate(t.as_slice(), Removal::of(rows)).unwrap());
            let mut error = &with.score - &without.score;
            let (found, bound) = terms.evaluate(t.as_slice(), error.as_mut_slice());
            let gap: Totals = found - (with.totals - without.totals);
            worst.note(0, norm(error.as_slice()), bound.score, 1.0);
            worst.note(1, gap.deviance, bound.totals.deviance, with.totals.deviance);
            worst.note(2, gap.chisq, bound.totals.chisq, with.totals.chisq);
            let mut error = information(fit, &t, &[]) - information(fit, &t, &rows);
            let bound = terms.subtract_information(t.as_slice(), &mut error);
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
        let sample = Sample::new(x, (0..ROWS).map(|_| f64::from(rng.gen_bool(0.7))).collect());
        let follow_up =
            FollowUp { start: is_messy.then_some(&start), stop: &stop, status: &sample.y };
        let strata = (0..ROWS).map(|row| usize::from(is_messy && row % 5 == 0)).collect();
        let cox = Cox::new(strata, &follow_up, is_messy.then_some(&weights), ties).unwrap();
        check(&estimate(sample.equations(Box::new(cox)), &Control::default()), &stop, &sample.y);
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
        Instruction::Parameter(vec![0]),
        Instruction::Parameter(vec![1]),
        Instruction::Data(&x),
        Instruction::Apply(Operation::Multiply, 1, 2),
        Instruction::Apply(Operation::Add, 0, 3),
        Instruction::Apply(Operation::Exp, 4, 4),
    ];
    let formula = Formula::new(steps, ROWS, &[1.0, -0.5], vec![(-9.0, 9.0); 2]).unwrap();
    let family = Family::Builtin(BuiltinFamily::new(Link::Identity, VarianceFunction::Power(1.0)));
    let regression =
        Regression::new(Box::new(formula), Box::new(Glm::new(family, &y, None).unwrap()));
    whole(&estimate(Box::new(regression.unwrap()), &control)).assert_sound_and_needed(0..4);
}
