//! Instrumental variables, whose Jacobian `Z' X` is not symmetric, against their closed form.

use crate::deletion::Deletion;
use crate::description::asymmetry;
use crate::equations::external::{ExternalEquations, Supplied};
use crate::error::Error;
use crate::fit::Converged;
use crate::inference::sandwich::{Clusters, Correction, Sandwich};
use crate::interface::Information;
use crate::kernel::{Control, Matrix, Vector};
use crate::status::Status;
use crate::tests::*;
use crate::units::Units;

const ROWS: usize = 80;
const SUPPLIED: Supplied = Supplied {
    rows: ROWS,
    information: false,
    deviance: false,
    row_scores: false,
    dispersion: 1.0,
};

struct Instrumented {
    x: Matrix,
    z: Matrix,
    y: Vector,
}

impl Instrumented {
    /// The last coefficient belongs to the first three rows alone.
    fn drawn(seed: u64) -> Self {
        let draws = normal_matrix(ROWS, 3, &mut generator(seed));
        let column = |i: usize, j: usize, second: f64| [1.0, second, f64::from(i < 3)][j];
        let z = Matrix::from_fn(ROWS, 3, |i, j| column(i, j, 2.0 + draws[(i, 0)]));
        let x = Matrix::from_fn(ROWS, 3, |i, j| column(i, j, 50.0 * (draws[(i, 1)] - z[(i, 1)])));
        let y = Vector::from_fn(ROWS, |i, _| 0.02 * x[(i, 1)] + draws[(i, 1)] + draws[(i, 2)]);
        Self { x, z, y }
    }

    /// The estimate and its sandwich without some rows, in the first `p` columns.
    fn refit(&self, rows: &[usize], p: usize) -> (Vector, Matrix) {
        let [x, z] =
            [&self.x, &self.z].map(|all| all.columns(0, p).into_owned().remove_rows_at(rows));
        let (y, bread) = (self.y.clone().remove_rows_at(rows), z.tr_mul(&x).try_inverse().unwrap());
        let estimate = &bread * z.tr_mul(&y);
        let scores = Matrix::from_diagonal(&(y - x * &estimate)) * z;
        (estimate, &bread * scores.tr_mul(&scores) * bread.transpose())
    }

    /// The score, as [`ExternalEquations`] ask for it.
    fn score(&self, input: &[f64]) -> Vec<f64> {
        let mut residuals = &self.y - &self.x * Vector::from_column_slice(&input[..3]);
        input[4..].iter().for_each(|&row| residuals[row as usize - 1] *= input[3]);
        self.z.tr_mul(&residuals).push(f64::NAN).data.into()
    }

    fn with_fit(&self, check: impl Fn(&Converged)) {
        let ((start, covariance), control) = (self.refit(&[], 3), Control::default());
        let function = |input: &[f64], _| Ok(self.score(input));

        let given = || ExternalEquations::new(&function, start.as_slice(), SUPPLIED).unwrap();
        assert!(asymmetry(Box::new(given()), &control).unwrap() > 0.1);
        let equations = given().standardized(Some(covariance.as_slice())).unwrap();
        check(&estimate(Box::new(equations), &control));
    }
}

#[test]
fn every_method_gives_the_closed_form_and_its_sandwich() {
    let units = Units::from_groups([vec![0], vec![9], (20..45).collect()]);
    for data in (1..4).map(Instrumented::drawn) {
        data.with_fit(|fit| {
            let clusterings = vec![Clusters { units: Units::Rows(ROWS), factors: vec![1.0] }];
            let variance =
                plain_variance(Some(Sandwich { clusterings, correction: Correction::None }));
            let results = test_without(fit, &variance, 1e-8, &units).0;
            let steps = [Information::Expected, Information::Observed]
                .map(|kind| delete(Deletion::OneStep(fit, kind), &units));
            for (unit, results) in results.iter().enumerate() {
                let (refit, covariance) = data.refit(units.rows(&unit), 3);
                let wanted = data.refit(&[], 3).0 - refit;
                steps.iter().for_each(|one| assert_close(&one.change(unit), &wanted, 1e-7));
                for (j, found) in results.iter().enumerate() {
                    assert!((found.change - wanted[j]).abs() < 1e-8);
                    assert!((found.std_error / covariance[(j, j)].sqrt() - 1.0).abs() < 1e-6);
                }
            }
        });
    }
}

#[test]
fn an_instrument_that_repeats_another_is_refused() {
    let mut data = Instrumented::drawn(5);
    let (start, covariance) = data.refit(&[], 3);
    data.z.set_column(2, &(data.z.column(1) * 0.3 + data.z.column(0)));
    let function = |input: &[f64], _| Ok(data.score(input));
    let equations = ExternalEquations::new(&function, start.as_slice(), SUPPLIED).unwrap();
    assert!(matches!(
        equations.standardized(Some(covariance.as_slice())),
        Err(Error::Singular { .. })
    ));
}

#[test]
fn a_coefficient_that_loses_its_rows_leaves_the_others() {
    let data = Instrumented::drawn(4);
    data.with_fit(|fit| {
        let deleted = delete_exactly(fit, 1e-8, &Units::from_groups([vec![0, 1, 2, 3]]));
        let wanted = data.refit(&[], 3).0.remove_row(2) - data.refit(&[0, 1, 2, 3], 2).0;
        assert_eq!(deleted.statuses, [Status::NotIdentified]);
        assert!(deleted.change(0)[2].is_nan());
        assert_close(&deleted.change(0).remove_row(2), &wanted, 1e-7);
    });
}
