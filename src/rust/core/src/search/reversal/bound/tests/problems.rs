//! Small seeded problems that are meant to break a bound: near separation, leverage near 1, ties.

use rand::Rng;
use rand_distr::{Binomial, Poisson, StudentT};
use rand_pcg::Pcg64;

use crate::equations::regression::Regression;
use crate::error::Result;
use crate::fit::{Converged, Fit, Specification};
use crate::inference::sandwich::{Clusters, Correction, Sandwich};
use crate::inference::variance::{DfRule, Variance};
use crate::interface::BoxedLikelihood;
use crate::kernel::{distinct, Control};
use crate::likelihood::glm::{BuiltinFamily, Family, Glm, Link, VarianceFunction};
use crate::likelihood::strata::{Scheme, Strata, Ties};
use crate::panel::{
    ClusterDf, ClusterFactor, Convention, Counted, Effects, Factor, Given, Kind, Panel, Partition,
    References,
};
use crate::predictor::{Column, Linear};
use crate::units::{Groups, Units};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Model {
    Linear,
    Absorbed,
    Instrumented,
    Logistic,
    Poisson,
    Matched,
    Table,
}

/// The target is the first coefficient, or with an instrument the last.
pub struct Problem {
    pub model: Model,
    pub columns: Vec<Vec<f64>>,
    pub weights: Vec<f64>,
    pub units: Units,
    /// The factors that are terms or are absorbed.
    pub factors: Vec<Vec<usize>>,
    /// A label for each row of a table, which is the same for identical rows.
    pub kinds: Option<Vec<i32>>,
    y: Vec<f64>,
    instrument: Vec<f64>,
    clusters: [Vec<usize>; 2],
    drops_singletons: bool,
    link: Link,
}

fn pick<T: Copy>(rng: &mut Pcg64, options: &[T]) -> T {
    options[rng.gen_range(0..options.len())]
}

/// The same groups, numbered from 0 with none unused.
fn renumbered(labels: Vec<usize>) -> Vec<usize> {
    let known = distinct(labels.iter().copied());
    labels.iter().map(|label| known.partition_point(|other| other < label)).collect()
}

fn labels(rng: &mut Pcg64, rows: usize, count: usize) -> Vec<usize> {
    let is_even = rng.gen_bool(0.5);
    let label = |row: usize| if is_even { row * count / rows } else { rng.gen_range(0..count) };
    renumbered((0..rows).map(label).collect())
}

/// Light or heavy tails, few distinct values, or one row far from the rest.
fn variable(rng: &mut Pcg64, rows: usize) -> Vec<f64> {
    let (tails, shape) =
        (StudentT::new(pick(rng, &[2.0, 5.0, 50.0])).unwrap(), rng.gen_range(0..8));
    let shaped = |x: f64| [x.round(), x.signum(), f64::from(x > 1.0), x][shape.min(3)];
    let mut values: Vec<f64> = (0..rows).map(|_| shaped(rng.sample(tails))).collect();
    if shape == 3 {
        values[rng.gen_range(0..rows)] = pick(rng, &[-8.0, 20.0, 1e3]);
    }
    values
}

impl Problem {
    pub fn new(model: Model, rng: &mut Pcg64) -> Self {
        let is_grouped = model == Model::Matched || (model != Model::Table && rng.gen_bool(0.4));
        let count =
            if model == Model::Table { rng.gen_range(40..400) } else { rng.gen_range(9..26) };
        let rows = count * if is_grouped { rng.gen_range(2..7) } else { 1 };
        let groups = if is_grouped { labels(rng, rows, count) } else { (0..rows).collect() };
        let covariates = rng.gen_range(1..3);
        let mut columns: Vec<Vec<f64>> = (0..covariates).map(|_| variable(rng, rows)).collect();
        if model == Model::Table {
            // The second is rare, so that its cells run out.
            for (column, least) in columns.iter_mut().zip([0.3, pick(rng, &[0.3, 1.8])]) {
                column.iter_mut().for_each(|x| *x = f64::from(*x > least));
            }
        }
        let grouping = |rng: &mut Pcg64| match rng.gen_range(0..4) {
            0 if is_grouped => groups.clone(),
            1 => renumbered(groups.iter().map(|group| group / 2).collect()),
            _ => {
                let levels = rng.gen_range(3..9);
                labels(rng, rows, levels)
            }
        };
        let factors = match model {
            Model::Linear | Model::Instrumented => rng.gen_range(0..2),
            Model::Absorbed => rng.gen_range(1..3),
            _ => 0,
        };
        let mut problem = Self {
            model,
            units: if is_grouped { Units::from_labels(&groups) } else { Units::Rows(rows) },
            factors: (0..factors).map(|_| grouping(rng)).collect(),
            clusters: [grouping(rng), grouping(rng)],
            instrument: variable(rng, rows),
            drops_singletons: rng.gen_bool(0.5),
            weights: vec![1.0; rows],
            y: variable(rng, rows),
            kinds: None,
            link: if model == Model::Table && rng.gen_bool(0.3) {
                Link::Probit
            } else {
                Link::Logit
            },
            columns,
        };
        problem.draw(&groups, rng);
        problem
    }

    /// Adds the columns that the model needs, and draws its responses and weights.
    fn draw(&mut self, groups: &[usize], rng: &mut Pcg64) {
        let (rows, slope) = (self.y.len(), pick(rng, &[0.0, 0.3, 1.0, 3.0]));
        let (size, base) = (pick(rng, &[1.0, 1.0, 10.0, 200.0]), pick(rng, &[-2.5, 0.0, 0.5]));
        let eta: Vec<f64> =
            self.columns[0].iter().map(|x| base + slope * x.clamp(-2.0, 2.0)).collect();
        // The noise makes more misfits than the model would.
        let noise = pick(rng, &[0.0, 0.1, 0.5]);
        let risks =
            eta.iter().zip(&self.y).map(|(eta, e)| (eta + noise * e.clamp(-3.0, 3.0)).exp());
        match self.model {
            Model::Logistic | Model::Table => {
                let trials = if self.model == Model::Table { 1.0 } else { size };
                let draw = |odds: f64| Binomial::new(trials as u64, odds / (1.0 + odds)).unwrap();
                self.y = risks.map(|odds| rng.sample(draw(odds)) as f64 / trials).collect();
                self.weights.fill(trials);
            }
            Model::Poisson => {
                self.y = risks.map(|mean| rng.sample(Poisson::new(size * mean).unwrap())).collect();
            }
            Model::Matched => {
                let times: Vec<f64> = risks.map(|risk| -rng.gen::<f64>().ln() / risk).collect();
                let is_first = |row: usize| {
                    self.units.rows(&groups[row]).iter().all(|&other| times[row] <= times[other])
                };
                self.y = (0..rows).map(|row| f64::from(is_first(row))).collect();
                self.weights.fill(size);
            }
            _ => {
                let spread = pick(rng, &[0.0, 0.0, 3.0]);
                self.weights.iter_mut().for_each(|w| *w = (spread * rng.gen::<f64>()).exp());
            }
        }
        let dummies = |labels: &Vec<usize>| -> Vec<Vec<f64>> {
            let dummy = |k: usize| labels.iter().map(|&label| f64::from(label == k)).collect();
            (1..=labels.iter().copied().max().unwrap()).map(dummy).collect()
        };
        match self.model {
            Model::Matched | Model::Absorbed => {}
            Model::Instrumented => {
                let last = self.columns.last_mut().unwrap();
                last.iter_mut().zip(&self.instrument).for_each(|(x, z)| *x += slope * z);
            }
            _ => {
                self.columns.extend(self.factors.iter().flat_map(dummies));
                self.columns.push(vec![1.0; rows]);
            }
        }
        let kind = |row: usize| self.columns.iter().fold(self.y[row], |all, x| 2.0 * all + x[row]);
        self.kinds =
            (self.model == Model::Table).then(|| (0..rows).map(|k| kind(k) as i32).collect());
    }

    pub fn term(&self) -> usize {
        if self.model == Model::Instrumented {
            self.columns.len() - 1
        } else {
            0
        }
    }

    fn panel<'a>(&'a self, zeros: &'a [f64], control: &Control) -> Result<Panel<'a>> {
        let factor =
            |x: &Vec<usize>| Factor { labels: x.clone(), has_intercept: true, slopes: Vec::new() };
        let is_instrumented = self.model == Model::Instrumented;
        let given = Given {
            effects: Effects::new(self.factors.iter().map(factor).collect(), zeros.len())?,
            regressors: self.columns.iter().map(|column| &column[..]).collect(),
            endogenous: Vec::from_iter(is_instrumented.then_some(self.term())),
            excluded: Vec::from_iter(is_instrumented.then_some(&self.instrument[..])),
            y: &self.y,
            eta: zeros,
            weights: Some(&self.weights),
            family: None,
            drops_singletons: self.drops_singletons
                && self.factors.iter().all(|x| Units::from_labels(x).sizes().all(|size| size > 1)),
            drops_infinite: false,
            most_bytes: 1e9,
        };
        Panel::new(given, control)
    }

    /// Lends out the fit, or fails if there is none.
    pub fn with_fit<T>(&self, work: impl FnOnce(&Converged) -> Result<T>) -> Result<T> {
        let (control, zeros) = (&Control::default(), &vec![0.0; self.y.len()]);
        let glm = |link, variance| -> Result<BoxedLikelihood> {
            let family = Family::Builtin(BuiltinFamily::new(link, variance));
            Ok(Box::new(Glm::new(family, &self.y, Some(&self.weights))?))
        };
        let likelihood = match self.model {
            Model::Linear => glm(Link::Identity, VarianceFunction::Power(0.0))?,
            Model::Poisson => glm(Link::Log, VarianceFunction::Power(1.0))?,
            Model::Logistic | Model::Table => glm(self.link, VarianceFunction::Binomial)?,
            Model::Matched => {
                let sets = Groups::new(&self.units, zeros.len());
                let labels = (0..zeros.len()).filter_map(|row| sets.of(row)).collect();
                let scheme = Scheme::Poisson { adjust: true };
                Box::new(Strata::new(labels, &self.y, Some(&self.weights), Ties::Exact, scheme)?)
            }
            Model::Absorbed | Model::Instrumented => {
                let panel = self.panel(zeros, control)?;
                let working = panel.working();
                let model = Specification::of(panel.equations(&working)?);
                let fit = Fit::new(Specification { panel: Some(&panel), ..model }, control)?;
                return work(&fit.converge()?);
            }
        };
        let columns: Vec<Column> = self.columns.iter().map(|x| Column::Values(x)).collect();
        let model = Regression::new(Box::new(Linear::new(zeros, &columns)?), likelihood)?;
        Fit::with_limit(Specification::of(model), control, |fit| work(&fit.converge()?))
    }

    /// One way of clustering, or two and their intersection, each with its sign.
    fn clusterings(&self, ways: usize) -> Vec<(Vec<usize>, f64)> {
        let [first, second] = self.clusters.clone();
        let both = renumbered(first.iter().zip(&second).map(|(a, b)| 100 * a + b).collect());
        [(first, 1.0), (second, 1.0), (both, -1.0)][..2 * ways - 1].to_vec()
    }

    fn convention(&self, ways: usize, rng: &mut Pcg64) -> Convention {
        let kinds =
            [Kind::Residual, Kind::Rows(rng.gen_range(0..3)), Kind::Clusters, Kind::Clusters];
        let (kind, rows) = (pick(rng, &kinds), self.y.len());
        let partition = |(labels, sign)| (Partition::new(labels, rows).unwrap(), sign);
        let all = self.clusterings(ways).into_iter().filter(|_| kind == Kind::Clusters);
        let counted = [Counted::All, Counted::None, Counted::Unnested, Counted::UnlessNested];
        let dfs =
            [ClusterDf::Residual, ClusterDf::Clusters, ClusterDf::Fewer, ClusterDf::FewerIfNested];
        Convention {
            kind,
            clusterings: all.map(partition).collect(),
            ways: if kind == Kind::Clusters { ways } else { 0 },
            references: pick(rng, &[References::Factors, References::Components]),
            counted: pick(rng, &counted),
            nested: Vec::new(),
            corrects_for_parameters: rng.gen_bool(0.7),
            cluster_factor: pick(
                rng,
                &[ClusterFactor::None, ClusterFactor::Own, ClusterFactor::Fewest],
            ),
            cluster_df: pick(rng, &dfs),
            is_clipped: rng.gen_bool(0.3),
        }
    }

    fn sandwich(&self, ways: usize, rng: &mut Pcg64) -> Sandwich {
        if rng.gen_bool(0.5) {
            let clusters = |(labels, sign): (Vec<usize>, f64)| Clusters {
                units: Units::from_labels(&labels),
                factors: vec![sign],
            };
            let clusterings = self.clusterings(ways).into_iter().map(clusters).collect();
            let corrections = [Correction::None, Correction::Clusters, Correction::ClustersAndRows];
            return Sandwich { clusterings, correction: pick(rng, &corrections) };
        }
        let alone = Clusters { units: Units::Rows(self.y.len()), factors: vec![1.0] };
        let corrections =
            [Correction::None, Correction::Rows, Correction::Leverage(rng.gen_range(1..3))];
        Sandwich { clusterings: vec![alone], correction: pick(rng, &corrections) }
    }

    /// Any variance that the model can have.
    pub fn variance(&self, rng: &mut Pcg64) -> Variance {
        let (rows, ways) = (self.y.len(), pick(rng, &[1, 1, 2]));
        let is_panel = matches!(self.model, Model::Absorbed | Model::Instrumented);
        let has_sandwich = matches!(self.model, Model::Linear | Model::Logistic | Model::Poisson);
        let counted = Groups::new(&Units::from_labels(&self.clusters[0]), rows);
        Variance {
            sandwich: (has_sandwich && rng.gen_bool(0.6)).then(|| self.sandwich(ways, rng)),
            dispersion: (!is_panel && self.model != Model::Linear).then_some(1.0),
            residual_df: rows as f64 - self.columns.len() as f64,
            design: None,
            df_rule: match rng.gen_range(0..5) {
                0 => DfRule::Fixed,
                _ if self.model == Model::Table => DfRule::Fixed,
                1 => DfRule::Clusters(vec![counted]),
                _ => DfRule::Model,
            },
            is_inflated: false,
            convention: is_panel.then(|| self.convention(ways, rng)),
        }
    }
}
