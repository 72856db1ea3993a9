use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

use crate::clustered::gee::{Correlation, Gee, Waves};
use crate::clustered::generalized::GeneralizedMixed;
use crate::clustered::linear::LinearMixed;
use crate::clustered::rows::RowSubset;
use crate::clustered::{ClusterModel, ClusterSums, Estimate, Extent, Inference, Outcomes};
use crate::effects::Effects;
use crate::kernel::{Control, Matrix, Vector};
use crate::likelihood::glm::{BuiltinFamily, Link, VarianceFunction};
use crate::predictor::{Column, Linear};

const ROWS: usize = 90;

/// Gives `check` each kind of model, on three nested factors, and its design.
fn each_model(check: impl Fn(&dyn ClusterModel, &Linear)) {
    let mut rng = Pcg64::seed_from_u64(1);
    let mut draw = |low: f64, high| (0..ROWS).map(|_| rng.gen_range(low..high)).collect::<Vec<_>>();
    let (x, base, weights, ones) = (draw(-1.0, 1.0), draw(-0.5, 0.5), draw(0.5, 2.0), [1.0; ROWS]);
    let y: Vec<f64> = draw(0.0, 1.0).into_iter().map(f64::round).collect();
    let groups = |count: usize| (0..ROWS).map(|row| row * row % 97 % count).collect::<Vec<_>>();
    let covariance = Matrix::from_fn(5, 5, |a, b| match (a.min(b), a.max(b)) {
        (0, 1) | (3, 4) => 0.2,
        _ => 0.6 * f64::from(a == b),
    });
    let columns = vec![&ones[..], &x, &ones, &ones, &base];
    let (terms, all) = ((&[0, 1, 2][..], &[2, 1, 2][..]), vec![groups(5), groups(10), groups(30)]);
    let nested = Effects::new(all, columns, terms, covariance.as_slice()).unwrap();
    let single = Effects::new(vec![groups(10)], vec![&x], (&[0], &[1]), &[1.5]).unwrap();
    let (outcomes, plain) = (Outcomes { y: &y, weights: Some(&weights) }, || Inference::Plain);
    let family = BuiltinFamily::new(Link::Probit, VarianceFunction::Binomial);
    let root = 3.0_f64.sqrt();
    let rule = (&[-root, 0.0, root][..], &[1.0 / 6.0, 2.0 / 3.0, 1.0 / 6.0][..]);
    let gee = |correlation| Gee::new(outcomes, family, groups(10), correlation, true).unwrap();
    let models: [&dyn ClusterModel; 6] = [
        &LinearMixed::new(outcomes, nested.clone(), true, plain()).unwrap(),
        &LinearMixed::new(outcomes, nested.clone(), false, plain()).unwrap(),
        &GeneralizedMixed::new(outcomes, family, nested, None, plain()).unwrap(),
        &GeneralizedMixed::new(outcomes, family, single, Some(rule), plain()).unwrap(),
        &gee(Correlation::Exchangeable(0.2)),
        &gee(Correlation::Autoregressive(0.4, Waves::InOrder)),
    ];
    let design = Linear::new(&base, &[Column::Values(&ones), Column::Values(&x)]).unwrap();
    models.into_iter().for_each(|model| check(model, &design));
}

fn sums_of(model: &dyn ClusterModel, design: &Linear, rows: &[usize]) -> Box<dyn ClusterSums> {
    let start = Estimate { point: Vector::zeros(2), parameters: model.parameters() };
    let subset = RowSubset { design, rows, basis: &Matrix::identity(2, 2) };
    model.sums(&Control::default(), subset, &start).unwrap()
}

#[test]
fn each_gradient_is_the_derivative_of_its_criterion() {
    each_model(|model, design| {
        let model = sums_of(model, design, &(0..ROWS).collect::<Vec<_>>());
        let at = |point: Vector| {
            model.equations(&model.total(point.as_slice(), Extent::Estimate)).unwrap()
        };
        let start = &model.unknowns().start;
        for j in (0..start.len()).filter(|_| model.unknowns().has_criterion) {
            let step = Vector::from_fn(start.len(), |k, _| 1e-5 * f64::from(k == j));
            let slope = (at(start + &step).criterion - at(start - step).criterion) / 2e-5;
            assert!((slope - at(start.clone()).gradient[j]).abs() < 1e-7, "{j} of {}", start.len());
        }
    });
}

#[test]
fn taking_rows_from_the_sums_gives_those_of_the_rest() {
    each_model(|model, design| {
        let (gone, kept): (Vec<usize>, Vec<usize>) =
            (0..ROWS).partition(|row| row * row % 97 % 10 == 3 || row % 7 == 0);
        let whole = sums_of(model, design, &(0..ROWS).collect::<Vec<_>>());
        let [less, rest] =
            [(whole, gone), (sums_of(model, design, &kept), vec![])].map(|(model, gone)| {
                let (start, extent, map) =
                    (model.unknowns().start.as_slice(), Extent::Covariance, &model.data().map);
                let mut sums = model.total(start, extent);
                model.subtract(start, extent, &model.data().positions_of(&gone), &mut sums);
                let covariance = model.report(start, extent, &sums).unwrap().covariance.unwrap();
                (model.equations(&sums).unwrap().criterion, map * covariance * map.transpose())
            });
        assert!((less.0 - rest.0).abs() < 1e-9 || rest.0.is_nan());
        assert!((less.1 - &rest.1).norm() < 1e-10 * rest.1.norm());
    });
}
