//! Every likelihood with every predictor that it takes, on one seeded study.
//!
//! A model can be built again on any of the people, which gives a refit that knows nothing of
//! deletion. A new likelihood or predictor needs one more entry here.

use rand::Rng;

use super::samples::generator;
use crate::effects::Effects;
use crate::equations::regression::Regression;
use crate::error::Result;
use crate::interface::{BoxedEquations, BoxedLikelihood};
use crate::kernel::{dot, Control};
use crate::likelihood::correlated::{
    row_scales, BlockPrecision, Correlated, CrossedPrecision, NestedPrecision, Precision,
};
use crate::likelihood::cox::{Cox, FollowUp};
use crate::likelihood::glm::{
    BuiltinFamily, Custom, Eliminated, Family, Glm, Link, NegativeBinomial, VarianceFunction,
};
use crate::likelihood::independent::{
    Censored, Counts, Distribution, Independent, Multinomial, Ordinal,
};
use crate::likelihood::strata::{Scheme, Strata, Ties};
use crate::predictor::{
    Blocked, Coded, Column, ExternalMean, Formula, Instruction, Linear, Mixture, Operation,
    Predictor,
};
use crate::units::Units;

/// The number of rows in a matched set or a cluster.
pub const SET: usize = 6;
const LEVELS: usize = 20;
/// The coefficients from which every search starts.
const START: [f64; 2] = [0.4, 0.3];

#[derive(Clone, Copy)]
pub struct Person {
    x: [f64; 2],
    set: usize,
    level: usize,
    weight: f64,
    /// Uniform draws, from which each response is made.
    u: [f64; 3],
    /// The number in the set who have an earlier time.
    rank: usize,
}

impl Person {
    fn eta(&self) -> f64 {
        0.5 * self.x[0] + 0.3 * self.x[1]
    }

    fn time(&self) -> f64 {
        -self.u[0].ln() / self.eta().exp()
    }

    fn logistic(&self) -> f64 {
        self.eta() + (self.u[0] / (1.0 - self.u[0])).ln()
    }

    /// Overdispersed, with a mean near `exp(eta)`.
    fn count(&self) -> f64 {
        (-self.u[0].ln() * self.eta().exp()).round()
    }

    fn category(&self) -> usize {
        usize::from(self.logistic() > 0.0) + usize::from(self.logistic() > 1.5)
    }
}

/// Some people. What a model borrows from them lasts as long as the test does.
pub struct Study(Vec<Person>);

impl Study {
    pub fn drawn(rows: usize, seed: u64) -> Self {
        let mut rng = generator(seed);
        let mut person = |row: usize| Person {
            x: [0, 1].map(|_| rng.gen_range(0.0..2.0)),
            set: row / SET,
            level: rng.gen_range(0..LEVELS),
            weight: rng.gen_range(0.5..2.0),
            u: [0, 1, 2].map(|_| rng.gen_range(1e-3..0.999)),
            rank: 0,
        };
        let mut people: Vec<Person> = (0..rows).map(&mut person).collect();
        for set in people.chunks_mut(SET) {
            let times: Vec<f64> = set.iter().map(Person::time).collect();
            set.iter_mut().for_each(|x| x.rank = times.iter().filter(|&&t| t < x.time()).count());
        }
        Self(people)
    }

    pub fn without(&self, rows: &[usize]) -> Self {
        Self((0..self.0.len()).filter(|row| !rows.contains(row)).map(|row| self.0[row]).collect())
    }

    fn each<T>(&self, value: impl Fn(&Person) -> T) -> &'static [T] {
        self.0.iter().map(value).collect::<Vec<_>>().leak()
    }

    fn weights(&self) -> Option<&'static [f64]> {
        Some(self.each(|x| x.weight))
    }

    fn sets(&self) -> Vec<usize> {
        self.each(|x| x.set).to_vec()
    }

    fn covariates(&self) -> Vec<Column<'static>> {
        (0..2).map(|j| Column::Values(self.each(|x| x.x[j]))).collect()
    }

    fn index(&self) -> &'static [f64] {
        self.each(|x| dot(&x.x, &START))
    }

    fn glm(
        &self,
        link: Link,
        variance: VarianceFunction,
        y: fn(&Person) -> f64,
    ) -> BoxedLikelihood<'static> {
        let family = Family::Builtin(BuiltinFamily::new(link, variance));
        Box::new(Glm::new(family, self.each(y), self.weights()).unwrap())
    }

    fn strata(&self, cases: usize, ties: Ties) -> BoxedLikelihood<'static> {
        let (case, scheme) =
            (self.each(|x| f64::from(x.rank < cases)), Scheme::Poisson { adjust: true });
        Box::new(Strata::new(self.sets(), case, None, ties, scheme).unwrap())
    }

    /// A `messy` cohort has late entry, tied times, weights and strata.
    fn cox(&self, ties: Ties, is_messy: bool) -> BoxedLikelihood<'static> {
        let stop = |x: &Person| if is_messy { (20.0 * x.time()).ceil() } else { x.time() };
        let start = is_messy.then(|| self.each(|x| (0.5 * x.u[2] * stop(x)).floor()));
        let follow_up = FollowUp {
            start,
            stop: self.each(stop),
            status: self.each(|x| f64::from(x.u[1] < 0.7)),
        };
        let strata = self.each(|x| usize::from(is_messy && x.level < 8)).to_vec();
        Box::new(Cox::new(strata, &follow_up, self.weights().filter(|_| is_messy), ties).unwrap())
    }

    fn eliminated(&self, power: f64) -> BoxedLikelihood<'static> {
        let (y, weights) = (self.each(|x| x.count() + 0.1), self.each(|x| x.weight));
        Box::new(Eliminated::new(self.sets(), y, weights, power).unwrap())
    }

    fn correlated(
        &self,
        precision: impl Fn(&Effects, &[f64]) -> Box<dyn Precision>,
        levels: fn(&Person) -> usize,
    ) -> BoxedLikelihood<'static> {
        let (groups, ones) = (vec![self.each(levels).to_vec(), self.sets()], self.each(|_| 1.0));
        let effects =
            Effects::new(groups, vec![ones, ones], (&[0, 1], &[1, 1]), &[0.3, 0.0, 0.0, 0.5]);
        let scales = row_scales(self.weights(), self.0.len()).unwrap();
        let precision = precision(&effects.unwrap(), &scales);
        Box::new(Correlated::new(self.each(Person::logistic), scales, precision).unwrap())
    }

    fn exchangeable(&self) -> Box<dyn Precision> {
        let sets = Units::from_labels(&self.sets());
        let block =
            |size: usize| (0..size * size).map(move |k| 0.3 + f64::from(k % (size + 1) == 0));
        let entries: Vec<f64> =
            (0..sets.count()).flat_map(|k| block(sets.group(k).len())).collect();
        Box::new(BlockPrecision::new(&Control::default(), self.sets(), &entries).unwrap())
    }

    fn counts(&self) -> Counts {
        let cells: Vec<f64> = (0..3)
            .flat_map(|j| self.each(|x| x.weight * f64::from(x.category() == j)))
            .copied()
            .collect();
        Counts::new(&cells, self.0.len()).unwrap()
    }

    /// Known, censored on the right, or known to lie in an interval.
    fn censored(&self, distribution: Distribution) -> BoxedLikelihood<'static> {
        let width = |x: &Person| [0.0, 0.0, 0.7, f64::INFINITY][(4.0 * x.u[1]) as usize];
        let ends = [self.each(|x| x.time().ln()), self.each(|x| x.time().ln() + width(x))];
        let model = Censored::new(ends, self.weights(), self.each(|_| 0.0), distribution, true);
        Box::new(Independent(model.unwrap()))
    }

    /// Two predictors a row, which start at `start`. Each has an intercept, and the covariates add
    /// to them with these `loadings`.
    fn stacked(&self, start: [f64; 2], loadings: &[[f64; 2]]) -> Box<dyn Predictor> {
        let columns = [self.covariates(), vec![Column::Values(&[1.0])]].concat();
        let uses: Vec<usize> =
            [2, 2].into_iter().chain((0..loadings.len()).map(|j| j % 2)).collect();
        let loadings = [&[[1.0, 0.0], [0.0, 1.0]], loadings].concat().concat();
        Box::new(
            Linear::stacked(start.repeat(self.0.len()).leak(), &columns, &uses, &loadings).unwrap(),
        )
    }

    fn blocked(&self) -> Box<dyn Predictor> {
        let levels = self.each(|x| x.level as i32 + 1);
        let indicator = |level: usize| {
            let values = (0..LEVELS).map(|k| f64::from(k == level)).collect::<Vec<_>>().leak();
            Column::Coded(Coded { levels, values, times: None })
        };
        let columns = [self.covariates(), (0..LEVELS).map(indicator).collect()].concat();
        Box::new(Blocked::new(self.index(), &columns).unwrap())
    }

    /// `a x + exp(b z) - 1`.
    fn formula(&self) -> Box<dyn Predictor> {
        let instructions = vec![
            Instruction::Parameter(vec![0]),
            Instruction::Data(self.each(|x| x.x[0])),
            Instruction::Apply(Operation::Multiply, 0, 1),
            Instruction::Parameter(vec![1]),
            Instruction::Data(self.each(|x| x.x[1])),
            Instruction::Apply(Operation::Multiply, 3, 4),
            Instruction::Apply(Operation::Exp, 5, 5),
            Instruction::Apply(Operation::Add, 2, 6),
            Instruction::Data(&[-1.0]),
            Instruction::Apply(Operation::Add, 7, 8),
        ];
        Box::new(Formula::new(instructions, self.0.len(), &START, vec![(-9.0, 9.0); 2]).unwrap())
    }

    /// The same function, as the caller's.
    fn external(&self) -> Box<dyn Predictor> {
        let rows = self.each(|x| x.x);
        let function = Box::leak(Box::new(move |points: &[f64], _| {
            let at = |b: &[f64]| {
                rows.iter().map(|x| b[0] * x[0] + (b[1] * x[1]).exp_m1()).collect::<Vec<_>>()
            };
            Ok(points.chunks(2).flat_map(at).collect())
        }));
        Box::new(
            ExternalMean::new(function, rows.len(), &START, vec![(-9.0, 9.0); 2], false).unwrap(),
        )
    }

    fn mixture(&self, alpha: f64, is_free: bool) -> Box<dyn Predictor> {
        Box::new(Mixture::new(self.index(), &self.covariates(), alpha, is_free).unwrap())
    }
}

/// The Poisson family with the log link, as the caller's.
pub fn poisson_columns(input: &[f64], _: usize) -> Result<Vec<f64>> {
    let (eta, y) = input.split_at(input.len() / 2);
    let mean: Vec<f64> = eta.iter().map(|x| x.exp()).collect();
    let deviance = mean.iter().zip(y).map(|(mu, y)| 2.0 * (y * (y.max(1e-300) / mu).ln() - y + mu));
    Ok([mean.repeat(3), deviance.collect(), vec![0.0; y.len()]].concat())
}

type MakeLikelihood = fn(&Study) -> BoxedLikelihood<'static>;
type MakePredictor = fn(&Study) -> Box<dyn Predictor>;

const LIKELIHOODS: [(&str, MakeLikelihood); 19] = [
    ("normal", |s| s.glm(Link::Identity, VarianceFunction::Power(0.0), Person::logistic)),
    ("logit", |s| {
        s.glm(Link::Logit, VarianceFunction::Binomial, |x| f64::from(x.logistic() > 0.0))
    }),
    ("probit", |s| {
        s.glm(Link::Probit, VarianceFunction::Binomial, |x| f64::from(x.logistic() > 0.0))
    }),
    ("poisson", |s| s.glm(Link::Log, VarianceFunction::Power(1.0), Person::count)),
    ("gamma", |s| s.glm(Link::Log, VarianceFunction::Power(2.0), |x| x.count() + 0.1)),
    ("known theta", |s| s.glm(Link::Log, VarianceFunction::NegativeBinomial(2.0), Person::count)),
    ("custom family", |s| {
        let custom = Custom { function: &poisson_columns, variance: None, limits: [0.0, f64::NAN] };
        Box::new(Glm::new(Family::Custom(custom), s.each(Person::count), s.weights()).unwrap())
    }),
    ("negative binomial", |s| {
        Box::new(NegativeBinomial::new(Link::Log, 2.0, s.each(Person::count), s.weights()).unwrap())
    }),
    ("eliminated poisson", |s| s.eliminated(1.0)),
    ("eliminated gamma", |s| s.eliminated(2.0)),
    ("one case", |s| s.strata(1, Ties::Exact)),
    ("exact strata", |s| s.strata(3, Ties::Exact)),
    ("efron strata", |s| s.strata(2, Ties::Efron)),
    ("cox", |s| s.cox(Ties::Breslow, false)),
    ("messy breslow cox", |s| s.cox(Ties::Breslow, true)),
    ("messy efron cox", |s| s.cox(Ties::Efron, true)),
    ("blocks", |s| s.correlated(|_, _| s.exchangeable(), |_| 0)),
    ("nested", |s| {
        s.correlated(
            |effects, scales| Box::new(NestedPrecision::new(effects, scales).unwrap()),
            |x| x.set / 4,
        )
    }),
    ("crossed", |s| {
        let crossed = |effects: &Effects, scales: &[f64]| {
            Box::new(CrossedPrecision::new(&Control::default(), effects, scales).unwrap()) as _
        };
        s.correlated(crossed, |x| x.level)
    }),
];

const PREDICTORS: [(&str, MakePredictor); 6] = [
    ("linear", |s| Box::new(Linear::new(s.index(), &s.covariates()).unwrap())),
    ("blocked", Study::blocked),
    ("additive", |s| s.mixture(0.0, false)),
    ("free mixture", |s| s.mixture(0.4, true)),
    ("formula", Study::formula),
    ("external", Study::external),
];

/// The likelihoods that take two predictors a row.
const STACKED: [(&str, MakeLikelihood, MakePredictor); 5] = [
    (
        "multinomial",
        |s| Box::new(Independent(Multinomial::new(s.counts()))),
        |s| s.stacked([0.0; 2], &[[1.0, 0.0], [1.0, 0.0], [0.0, 1.0], [0.0, 1.0]]),
    ),
    (
        "ordinal logit",
        |s| {
            Box::new(Independent(
                Ordinal::new(s.counts(), Distribution::Logistic, f64::INFINITY).unwrap(),
            ))
        },
        |s| s.stacked([-0.5, 0.5], &[[-1.0; 2]; 2]),
    ),
    (
        "ordinal cloglog",
        |s| {
            Box::new(Independent(
                Ordinal::new(s.counts(), Distribution::Minimum, f64::INFINITY).unwrap(),
            ))
        },
        |s| s.stacked([-0.5, 0.5], &[[-1.0; 2]; 2]),
    ),
    (
        "weibull",
        |s| s.censored(Distribution::Minimum),
        |s| s.stacked([-0.5, 0.0], &[[1.0, 0.0]; 2]),
    ),
    (
        "log-t",
        |s| s.censored(Distribution::Student(5.0)),
        |s| s.stacked([-0.5, 0.0], &[[1.0, 0.0]; 2]),
    ),
];

/// One likelihood with one predictor.
#[derive(Clone, Copy)]
pub struct Entry {
    pub likelihood: &'static str,
    pub predictor: &'static str,
    make: (MakeLikelihood, MakePredictor),
}

impl Entry {
    /// Whether a unit's terms hold a parameter that the totals estimate again.
    pub fn holds_theta(self) -> bool {
        self.likelihood == "negative binomial"
    }

    pub fn on(self, study: &Study) -> BoxedEquations<'static> {
        Box::new(Regression::new(self.make.1(study), self.make.0(study)).unwrap())
    }
}

impl std::fmt::Display for Entry {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "{} with a {} predictor", self.likelihood, self.predictor)
    }
}

pub fn catalogue() -> Vec<Entry> {
    let (study, mut entries) = (Study::drawn(4 * SET * SET, 0), Vec::new());
    for (likelihood, first) in LIKELIHOODS {
        let takes_blocks = first(&study).diagonal().is_some();
        let taken = PREDICTORS.into_iter().filter(|(name, _)| *name != "blocked" || takes_blocks);
        entries.extend(taken.map(|(predictor, second)| Entry {
            likelihood,
            predictor,
            make: (first, second),
        }));
    }
    let stacked = |(likelihood, first, second)| Entry {
        likelihood,
        predictor: "stacked",
        make: (first, second),
    };
    entries.extend(STACKED.map(stacked));
    entries
}
