use crate::deletion::method::Deletion;
use crate::interface::Information;
use crate::kernel::{Control, Matrix, Vector};
use crate::status::Status;
use crate::tests::*;
use crate::units::Units;

#[test]
fn one_step_is_a_real_scoring_step_on_the_remaining_rows() {
    let (control, sample) = (Control::default(), Sample::counts(24, 1));
    let fit = estimate(sample.poisson(), &control);
    // Groups both smaller and larger than the number of coefficients.
    let groups = Units::from_groups([vec![0], vec![1, 2], (3..12).collect()]);
    let deleted = delete(Deletion::OneStep(&fit, Information::Expected), &groups);
    for group in 0..groups.count() {
        let x = sample.x.clone().remove_rows_at(groups.rows(&group));
        let y = Vector::from_column_slice(&sample.y).remove_rows_at(groups.rows(&group));
        let mean = (&x * fit.moved()).map(f64::exp);
        let information = x.tr_mul(&(Matrix::from_diagonal(&mean) * &x));
        let step = information.lu().solve(&x.tr_mul(&(y - mean))).unwrap();
        assert_close(&deleted.change(group), &-step, 1e-10);
    }
}

#[test]
fn exact_deletion_meets_its_tolerance_by_every_path() {
    let control = Control::default();
    for (rows, by_series) in [(30, false), (3000, true)] {
        let sample = Sample::counts(rows, 2);
        let fit = estimate(sample.poisson(), &control);
        let deleted = delete_exactly(&fit, 1e-6, &Units::Rows(rows));
        assert_eq!(deleted.paths.series > rows / 2, by_series);
        let (full, root) = (sample.poisson_refit(&[]).0, fit.root());
        for row in (0..rows).step_by(rows / 5) {
            let wanted = root * (&full - sample.poisson_refit(&[row]).0);
            assert_close(&(root * deleted.change(row)), &wanted, 1e-6 * wanted.norm());
        }
    }
}

#[test]
fn losing_a_level_loses_only_the_coefficients_that_involve_it() {
    let (control, mut sample) = (Control::default(), Sample::counts(60, 3));
    let levels: Vec<usize> = (0..60).map(|row| row % 3).collect();
    let slope = sample.x.column(1).clone_owned();
    sample.x = Matrix::from_fn(60, 4, |row, j| match j {
        0 => 1.0,
        3 => slope[row],
        _ => f64::from(levels[row] == j),
    });
    let (fit, groups) = (estimate(sample.poisson(), &control), Units::from_labels(&levels));
    let deleted = delete_exactly(&fit, 1e-8, &groups);
    assert_eq!(deleted.statuses, [Status::NotIdentified; 3]);
    let lost = |level: usize| deleted.change(level).iter().map(|x| x.is_nan()).collect::<Vec<_>>();
    assert_eq!(lost(0), [true, true, true, false]);
    assert_eq!(lost(2), [false, false, true, false]);
    let rest = Sample::new(sample.x.clone().remove_column(2), sample.y.clone());
    for level in [0, 2] {
        let wanted = fit.moved()[3] - rest.poisson_refit(groups.rows(&level)).0[2];
        assert!((deleted.change(level)[3] - wanted).abs() < 1e-8);
    }
}
