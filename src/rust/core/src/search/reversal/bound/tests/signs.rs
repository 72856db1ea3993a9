//! Each bound is asked for just the distance that the worst set of some size really covers.

use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

use crate::kernel::{sorted_eigen, Control, Matrix, Vector, Work};
use crate::search::combinations::combinations;
use crate::search::reversal::bound::levels::Factors;
use crate::search::reversal::bound::linear::Linear;
use crate::search::reversal::bound::{cells, Flip};
use crate::search::reversal::first_order::FirstOrder;
use crate::units::Units;

const ROWS: usize = 14;
const MOST: usize = 4;

struct Regression {
    tangent: FirstOrder,
    weights: Vec<f64>,
    factors: Vec<Units>,
}

/// The target is the first coefficient: a covariate's, or with none, a contrast of two levels.
fn regression(rng: &mut Pcg64, covariates: usize, levels: &[usize]) -> Option<Regression> {
    let tail = rng.gen_range(1..4);
    let draw =
        |rng: &mut Pcg64| rng.gen_range(-1.0_f64..1.0) / rng.gen_range(0.5_f64..1.0).powi(tail);
    let spread = [0.0, 0.0, 1.0, 3.0][rng.gen_range(0..4)];
    let weights: Vec<f64> = (0..ROWS).map(|_| (spread * rng.gen::<f64>()).exp()).collect();
    let labels: Vec<Vec<usize>> =
        levels.iter().map(|&count| (0..ROWS).map(|_| rng.gen_range(0..count)).collect()).collect();
    let mut columns: Vec<Vector> =
        (0..covariates).map(|_| Vector::from_fn(ROWS, |_, _| draw(rng))).collect();
    for (labels, &count) in labels.iter().zip(levels) {
        columns.extend((1..count).map(|k| Vector::from_fn(ROWS, |i, _| f64::from(labels[i] == k))));
    }
    columns.push(Vector::from_element(ROWS, 1.0));
    let roots = Matrix::from_diagonal(&Vector::from_fn(ROWS, |row, _| weights[row].sqrt()));
    let (q, r) = (&roots * Matrix::from_columns(&columns)).qr().unpack();
    let inverse = r.try_inverse().filter(|inverse| inverse.amax() < 1e4)?;
    let y = roots * Vector::from_fn(ROWS, |_, _| draw(rng));
    let tangent = FirstOrder {
        values: q.transpose().data.into(),
        residuals: (&y - &q * q.tr_mul(&y)).data.into(),
        gradient: inverse.row(0).transpose().normalize(),
        rounding: 1e-9,
        noise: 1e-12,
    };
    let factors = labels.iter().map(|labels| Units::from_labels(labels)).collect();
    Some(Regression { tangent, weights, factors })
}

/// What a refit without `gone` takes from the target, or minus infinity if that is lost.
fn change(tangent: &FirstOrder, gone: &[usize]) -> f64 {
    let kept = |row: usize| f64::from(!gone.contains(&row));
    let (values, vectors) = sorted_eigen(tangent.rows().gram(kept));
    let residuals: Vec<f64> = (0..ROWS).map(|row| kept(row) * tangent.residuals[row]).collect();
    let score = vectors.tr_mul(&tangent.rows().combine(&residuals));
    let gradient = vectors.tr_mul(&tangent.gradient);
    let part = |k: usize| match values[k] > 1e-11 {
        true => -gradient[k] * score[k] / values[k],
        false if gradient[k].abs() < 1e-7 => 0.0,
        false => f64::NEG_INFINITY,
    };
    (0..values.len()).map(part).sum()
}

/// The most that up to 1, 2, ... units take.
fn worst_changes(tangent: &FirstOrder, units: &Units) -> Vec<f64> {
    let (all, mut worst): (Vec<usize>, _) = ((0..units.count()).collect(), 0.0_f64);
    let up_to = |size: usize| {
        let changes =
            combinations(&all, size).into_iter().map(|set| change(tangent, &units.union(&set)));
        worst = changes.fold(worst, f64::max);
        worst
    };
    (1..=MOST.min(units.count())).map(up_to).collect()
}

#[test]
fn the_general_bound_never_passes_the_worst_set() {
    let (control, mut rng) = (Control::default(), Pcg64::seed_from_u64(1));
    let (mut problems, mut tight) = (0, 0);
    for round in 0..400 {
        let levels: &[usize] = [&[][..], &[2], &[4], &[6], &[4, 3]][round % 5];
        let Some(fit) = regression(&mut rng, 1 + round % 2, levels) else { continue };
        let factors = Factors { levels: &fit.factors, weights: Some(&fit.weights) };
        let units = match round % 7 {
            0 => Units::from_labels(&(0..ROWS).map(|row| row / 2).collect::<Vec<_>>()),
            1 if !levels.is_empty() => fit.factors[0].clone(),
            _ => Units::Rows(ROWS),
        };
        for (size, worst) in (1..).zip(worst_changes(&fit.tangent, &units)) {
            let flip = Flip::new(&fit.tangent, worst);
            let linear =
                Linear { control: &control, flip: &flip, units: &units, factors, test: None };
            let bound = |allowed| linear.lower_bound(MOST, allowed);
            let (rough, fine) = (bound(Work::NONE).unwrap(), bound(Work(1e9)).unwrap());
            assert!(rough <= size && fine <= size, "round {round}: {rough} and {fine} for {size}");
            (problems, tight) =
                (problems + usize::from(size == 2), tight + usize::from(size == 2 && fine == 2));
        }
    }
    assert!(problems > 300 && 3 * tight > problems, "{tight} of {problems}");
}

#[test]
fn cell_means_are_solved_exactly() {
    let (control, mut rng) = (Control::default(), Pcg64::seed_from_u64(2));
    for round in 0..150 {
        let levels: &[usize] = [&[2][..], &[3], &[]][round % 3];
        let Some(fit) = regression(&mut rng, 0, levels) else { continue };
        let worst = worst_changes(&fit.tangent, &Units::Rows(ROWS));
        for distance in worst.iter().flat_map(|&worst| [worst - 1e-5, worst + 1e-5]) {
            let size = 1 + worst.partition_point(|&worst| worst < distance);
            let flip = Flip::new(&fit.tangent, distance);
            let found = cells::optimum(&control, &flip, 1e-7, MOST, Work(1e9)).unwrap().unwrap();
            assert_eq!(found.lower_bound, size, "round {round}");
            assert_eq!(found.members.as_ref().map_or(MOST + 1, Vec::len), size);
            assert!(found.members.map_or(true, |set| change(&fit.tangent, &set) > distance));
        }
    }
    let sloped = regression(&mut rng, 1, &[]).unwrap();
    assert!(cells::optimum(&control, &Flip::new(&sloped.tangent, 1.0), 0.0, MOST, Work(1e9))
        .unwrap()
        .is_none());
}
