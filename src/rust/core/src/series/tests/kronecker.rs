//! The sums of a multinomial series, against real passes.

use rand::Rng;

use crate::equations::regression::Regression;
use crate::interface::{Equations, Expansion, Model, Removal, CHISQ_ORDER};
use crate::kernel::{Control, Matrix, Rows, Vector};
use crate::likelihood::independent::{Counts, Independent, Multinomial};
use crate::predictor::{Column, Linear};
use crate::series::kronecker::Kronecker;
use crate::series::polynomial::{Polynomials, PowerSums};
use crate::series::summation::Summation;
use crate::series::Orders;
use crate::tests::*;

const ROWS: usize = 60;

/// Rows of counts with `k` predictors, in mixed coordinates. `uses` gives their columns.
fn multinomial(k: usize, uses: &[usize], control: &Control) -> Regression<'static> {
    let (mut rng, p) = (generator(k as u64), uses.len());
    let x = normal_matrix(ROWS, 3, &mut rng).data.as_vec().clone().leak();
    let base = normal_matrix(ROWS, k, &mut rng).data.as_vec().clone().leak();
    let cells: Vec<f64> = (0..ROWS * (k + 1)).map(|_| f64::from(rng.gen_range(0..3))).collect();
    let loadings: Vec<f64> =
        (0..p * k).map(|entry| f64::from(entry / k % k == entry % k)).collect();
    let columns: Vec<Column> = x.chunks(ROWS).map(Column::Values).collect();
    let predictor = Linear::stacked(base, &columns, uses, &loadings).unwrap();
    let likelihood = Independent(Multinomial::new(Counts::new(&cells, ROWS).unwrap()));
    let mut equations = Regression::new(Box::new(predictor), Box::new(likelihood)).unwrap();
    let map = Matrix::identity(p, p) + normal_matrix(p, p, &mut rng) * (0.3 / (p as f64).sqrt());
    equations.rebase(control, &Vector::zeros(p), &map).unwrap();
    equations
}

#[test]
fn the_remainder_is_within_its_bound_and_of_the_next_power() {
    let control = Control::default();
    for (k, order) in [(1, 4), (2, 3), (3, 4), (7, 4)] {
        let uses: Vec<usize> = (0..2 * k).map(|j| j / k).collect();
        let (equations, p, radius) = (multinomial(k, &uses, &control), 2 * k, 0.04);
        let model = Model::unscaled(&equations, &control);
        let (kronecker, rows) = (Kronecker::new(model).unwrap(), (0..ROWS).collect::<Vec<_>>());
        let mut sums = [order, CHISQ_ORDER].map(|order| PowerSums::new(p, order));
        kronecker.add(&mut sums, Expansion::new(order, radius), &rows).unwrap();
        let [deviance, chisq] = sums.map(PowerSums::polynomial);
        let series = Polynomials { deviance, chisq: Some(chisq), radius, map: kronecker.map() };
        let origin = model.evaluate_origin().unwrap().totals;
        for direction in normal_matrix(p, 5, &mut generator(1)).column_iter() {
            let errors = |length: f64| {
                let t = direction.normalize() * length;
                let truth = model.evaluate(t.as_slice(), Removal::default()).unwrap();
                let (rises, score) = series.evaluate(Rows::new(t.as_slice(), p), Orders::ALL);
                let (gap, bound) = (truth.totals - origin - rises[0], series.remainder(length));
                let score = (truth.score - Vector::from(score)).norm();
                assert!(score <= bound.score && gap.deviance.abs() <= bound.totals.deviance);
                assert!(gap.chisq.abs() <= bound.totals.chisq);
                [score / length.powi(order as i32), gap.chisq / length.powi(4)]
            };
            let (far, near) = (errors(radius), errors(0.25 * radius));
            assert!((0..2).all(|j| (far[j] / near[j] - 1.0).abs() < 0.3), "{far:?}, {near:?}");
        }
    }
}

#[test]
fn predictors_with_other_covariates_have_no_such_structure() {
    let control = Control::default();
    let equations = multinomial(2, &[0, 0, 1, 2], &control);
    assert!(Kronecker::new(Model::unscaled(&equations, &control)).is_none());
}
