//! What a test takes from counting rows and clusters: its critical value, and its corrections.

use super::region::Sets;
use crate::inference::sandwich::Correction;
use crate::inference::variance::DfRule;
use crate::panel::{Kind, Loss};
use crate::search::reversal::hypothesis::Hypothesis;
use crate::units::{Groups, Units};

/// What the variance is made of.
#[derive(Clone)]
pub enum Recipe<'a> {
    /// The inverse information alone.
    Information,
    /// That, times the residual sum of squares.
    Squares,
    /// The squared scores in each clustering, or else of each row, with those of a row over this
    /// power of 1 less its leverage.
    Scores(Vec<&'a Units>, i32),
}

/// The least and the greatest of each.
pub struct Constants {
    pub critical: [f64; 2],
    /// One for each clustering, or else one in all. The least is the nearest to 0.
    pub factors: Vec<[f64; 2]>,
}

/// How many clusters a set can empty.
struct Emptying {
    clusters: Units,
    /// The number that each unit reaches into.
    touched: Vec<f64>,
}

pub struct Counts<'a> {
    hypothesis: Hypothesis<'a>,
    pub recipe: Recipe<'a>,
    /// For each clustering of the variance, and for each that the degrees of freedom count.
    of_variance: Vec<Emptying>,
    of_df: Vec<Emptying>,
}

impl Emptying {
    fn new(clusters: Units, units: &Units, rows: usize) -> Self {
        let groups = Groups::new(&clusters, rows);
        let touched = |unit: usize| {
            let labels = units.rows(&unit).iter().filter_map(|&row| groups.of(row));
            crate::kernel::distinct(labels).len() as f64
        };
        Self { touched: (0..units.count()).map(touched).collect(), clusters }
    }

    /// By `sets` that hold this many `rows`, if this many more are `dropped`.
    fn most(&self, sets: Sets, rows: usize, dropped: usize) -> usize {
        let touched = sets.largest_sum(self.touched.iter().copied()) as usize;
        self.clusters.fitting_within(rows + dropped).min(touched + dropped)
    }

    fn count(&self) -> usize {
        self.clusters.sizes().filter(|&size| size > 0).count()
    }
}

fn recipe_of(hypothesis: Hypothesis<'_>) -> Option<Recipe<'_>> {
    let variance = hypothesis.variance;
    if let Some(panel) = hypothesis.fit().panel() {
        let convention = variance.convention.as_ref().filter(|x| panel.has_plain_variance(x))?;
        let clusterings = convention.clusterings.iter().map(|(clusters, _)| &clusters.members);
        return Some(match convention.kind {
            Kind::Residual => Recipe::Squares,
            Kind::Rows(power) => Recipe::Scores(Vec::new(), power),
            _ => Recipe::Scores(clusterings.collect(), 0),
        });
    }
    let Some(sandwich) = &variance.sandwich else {
        return Some(variance.dispersion.map_or(Recipe::Squares, |_| Recipe::Information));
    };
    let power = if let Correction::Leverage(power) = sandwich.correction { power } else { 0 };
    let clusterings = sandwich.clusterings.iter();
    let is_even = clusterings.clone().all(|clusters| clusters.factors.len() == 1);
    is_even.then(|| Recipe::Scores(clusterings.map(|clusters| &clusters.units).collect(), power))
}

impl<'a> Counts<'a> {
    /// `None` for a variance of which nothing can be proved.
    pub fn new(hypothesis: Hypothesis<'a>) -> Option<Self> {
        let recipe = recipe_of(hypothesis).filter(|_| hypothesis.variance.design.is_none())?;
        let emptying =
            |clusters| Emptying::new(clusters, hypothesis.units, hypothesis.fit().rows());
        let of_variance = match &recipe {
            Recipe::Scores(all, _) => all.iter().map(|&units| emptying(units.clone())).collect(),
            _ => Vec::new(),
        };
        let of_df = match &hypothesis.variance.df_rule {
            DfRule::Clusters(all) => all.iter().map(|groups| emptying(groups.units())).collect(),
            _ => Vec::new(),
        };
        Some(Self { hypothesis, recipe, of_variance, of_df })
    }

    /// Whether the test has a known dispersion, and knows of no clusters.
    pub fn is_plain(&self) -> bool {
        matches!(self.recipe, Recipe::Information) && self.of_df.is_empty()
    }

    /// The factors, and the model's own degrees of freedom, each mildest and then harshest.
    fn corrections(&self, loss: &Loss) -> (Vec<[f64; 2]>, [f64; 2]) {
        let (variance, fit) = (self.hypothesis.variance, self.hypothesis.fit());
        if let Some((panel, convention)) = fit.panel().zip(variance.convention.as_ref()) {
            let [mild, harsh] = panel.extreme_corrections(convention, loss);
            let factors = mild.factors.iter().zip(harsh.factors).map(|(&a, b)| [a, b]);
            return (factors.collect(), [mild.df, harsh.df]);
        }
        let df = [variance.residual_df, variance.residual_df - loss.rows as f64];
        let Some(sandwich) = &variance.sandwich else {
            return (vec![df.map(|df| variance.factor(1.0, df))], df);
        };
        let (correction, p) = (sandwich.correction, fit.coefficients());
        let rank = fit.dimension().saturating_sub(loss.parameters).max(1);
        let factors = |k: usize| {
            let (own, emptied) = (&self.of_variance[k], loss.clusters[k]);
            let (count, rows) = (own.count(), own.clusters.sizes().sum::<usize>());
            let harsh = correction.factor(count - emptied, rows.saturating_sub(loss.rows), p);
            [correction.factor(count, rows, rank), harsh]
                .map(|factor| factor * sandwich.clusterings[k].factor(0))
        };
        ((0..self.of_variance.len()).map(factors).collect(), df)
    }

    /// Those of any refit without one of the `sets`, which costs the design at most this many
    /// `parameters`. They are not finite if some refit may have no test.
    pub fn constants(&self, sets: Sets, parameters: usize) -> Constants {
        let Hypothesis { units, variance, critical, .. } = self.hypothesis;
        let rows = match units {
            Units::Rows(_) => sets.size,
            _ => sets.largest_sum(units.sizes().map(|size| size as f64)) as usize,
        };
        let dropped = self.hypothesis.fit().panel().map_or(0, |panel| panel.most_dropped(rows));
        let emptied = |clusters: &Emptying| clusters.most(sets, rows, dropped);
        let clusters: &Vec<usize> = &self.of_variance.iter().map(emptied).collect();
        let (factors, own) = self.corrections(&Loss { rows, dropped, parameters, clusters });
        let fewest = |left: &dyn Fn(&Emptying) -> usize| {
            self.of_df.iter().map(|x| left(x) as f64 - 1.0).fold(f64::INFINITY, f64::min)
        };
        let df = match variance.df_rule {
            DfRule::Model => own,
            _ => [fewest(&Emptying::count), fewest(&|x| x.count() - emptied(x))],
        };
        Constants { critical: df.map(|df| critical.if_known(df)), factors }
    }
}
