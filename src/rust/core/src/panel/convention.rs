//! A variance as one fitter defines it: its corrections for small samples, and its degrees of
//! freedom.

use super::counts::{components, Straddling};
use super::effects::{Effect, Effects, Partition};

/// What the variance is made of.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    /// The inverse information, times the residual variance of least squares.
    Residual,
    /// The same, with a dispersion of 1 or with Pearson's.
    Likelihood {
        /// Whether it is Pearson's.
        is_estimated: bool,
    },
    /// The squared scores of the rows, each over this power of one less its leverage.
    Rows(i32),
    /// Those of clusters, in one way or several.
    Clusters,
    /// Bell and McCaffrey's CR2, with Satterthwaite's degrees of freedom.
    BiasReduced,
}

/// How many of the levels are taken to be references, and so no parameters.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum References {
    /// One for each factor with intercepts, after the first.
    Factors,
    /// The same, but the second factor has one for each connected set of levels.
    Components,
}

/// Which effects count as parameters in the corrections.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Counted {
    /// All.
    All,
    /// No intercept of a level.
    None,
    /// Those of the factors that are not nested in the clusters.
    Unnested,
    /// One in all, if any factor is nested in the clusters.
    UnlessNested,
}

/// The `G` in the factor `G / (G - 1)` of each clustering.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ClusterFactor {
    /// There is no such factor.
    None,
    /// Its own number of clusters.
    Own,
    /// That of the way with the fewest.
    Fewest,
}

/// The degrees of freedom of a clustered test.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ClusterDf {
    /// The rows less the parameters that count.
    Residual,
    /// One less than the fewest clusters.
    Clusters,
    /// That, or the rows less all the parameters if those are fewer.
    Fewer,
    /// The same if any factor is nested in the clusters, and otherwise the residual ones.
    FewerIfNested,
}

/// A variance.
pub struct Convention {
    /// What it is made of.
    pub kind: Kind,
    /// The ways of clustering, and then their intersections, each with its sign.
    pub clusterings: Vec<(Partition, f64)>,
    /// The number of ways.
    pub ways: usize,
    /// See [`References`].
    pub references: References,
    /// See [`Counted`].
    pub counted: Counted,
    /// For each factor, whether the fitter takes it to be nested, unless it looks at the rows.
    pub nested: Vec<Option<bool>>,
    /// Whether it is divided by the share of the rows that the parameters leave.
    pub corrects_for_parameters: bool,
    /// See [`ClusterFactor`].
    pub cluster_factor: ClusterFactor,
    /// See [`ClusterDf`].
    pub cluster_df: ClusterDf,
    /// Whether the negative eigenvalues of a covariance in several ways are set to 0.
    pub is_clipped: bool,
}

impl Convention {
    /// HC0.
    pub(crate) fn robust() -> Self {
        Self {
            kind: Kind::Rows(0),
            clusterings: Vec::new(),
            ways: 0,
            references: References::Factors,
            counted: Counted::All,
            nested: Vec::new(),
            corrects_for_parameters: false,
            cluster_factor: ClusterFactor::None,
            cluster_df: ClusterDf::Residual,
            is_clipped: false,
        }
    }
}

/// What multiplies each part of a variance, and its degrees of freedom.
pub(crate) struct Corrections {
    /// One for each clustering, or else one in all.
    pub factors: Vec<f64>,
    pub df: f64,
}

/// The most that some deletion takes away.
pub(crate) struct Loss<'a> {
    pub rows: usize,
    /// The further rows that the fitter drops.
    pub dropped: usize,
    /// The rank that the design loses.
    pub parameters: usize,
    /// The clusters that are emptied, in each clustering.
    pub clusters: &'a [usize],
}

/// What a fitter counts in the data that remain.
#[derive(Clone)]
struct Counts {
    rows: f64,
    /// The rows less all the parameters, and less those that count.
    residual: f64,
    left: f64,
    is_nested: bool,
    clusters: Vec<f64>,
}

/// A convention, ready to count what remains of one panel.
pub(super) struct Counter<'a> {
    pub convention: &'a Convention,
    effects: &'a Effects,
    rows: usize,
    /// For each factor and each way, if nesting matters.
    straddling: Vec<Vec<Straddling>>,
}

impl<'a> Counter<'a> {
    pub fn new(convention: &'a Convention, effects: &'a Effects, rows: usize) -> Self {
        let matters = matches!(convention.counted, Counted::Unnested | Counted::UnlessNested);
        let ways = &convention.clusterings[..if matters { convention.ways } else { 0 }];
        let of = |levels| ways.iter().map(|(way, _)| Straddling::new(levels, way)).collect();
        let straddling = effects.factors.iter().map(|factor| of(&factor.levels)).collect();
        Self { convention, effects, rows, straddling }
    }

    /// Whether the count needs the rank of the effects, to save a pass over the rows.
    pub fn wants_rank(&self) -> bool {
        let is_plain = |x: &Effect| x.has_intercept && x.columns.len() == 1;
        self.convention.references == References::Components
            && matches!(&self.effects.factors[..], [a, b] if is_plain(a) && is_plain(b))
    }

    fn is_nested(&self, factor: usize, gone: &[usize]) -> bool {
        let levels = &self.effects.factors[factor].levels;
        let mut ways = self.straddling[factor].iter().zip(&self.convention.clusterings);
        let stated = self.convention.nested.get(factor).copied().flatten();
        stated.unwrap_or_else(|| ways.any(|(found, (way, _))| found.is_nested(levels, way, gone)))
    }

    /// The effects that are parameters, those that count, and whether any factor is nested.
    fn effects(&self, gone: &[usize], rank: Option<usize>) -> (f64, f64, bool) {
        let factors = &self.effects.factors;
        let (mut all, mut intercepts, mut nested, mut nested_count) = (0.0, 1.0, 0.0, 0);
        for (k, factor) in factors.iter().enumerate() {
            let levels = factor.levels.count_without(gone) as f64;
            let own = if factor.has_intercept { levels - 1.0 } else { 0.0 };
            all += levels * factor.columns.len() as f64;
            intercepts += own;
            if self.is_nested(k, gone) {
                (nested, nested_count) = (nested + own, nested_count + 1);
            }
        }
        let with_intercepts: Vec<&Effect> = factors.iter().filter(|x| x.has_intercept).collect();
        let further = with_intercepts.len().saturating_sub(1) as f64;
        all = match (self.convention.references, &with_intercepts[..], rank) {
            (_, _, Some(rank)) => rank as f64,
            (References::Components, [a, b, ..], _) => {
                all - further + 1.0 - components([&a.levels, &b.levels], gone) as f64
            }
            _ => all - further,
        };
        let counted = match self.convention.counted {
            Counted::None if !with_intercepts.is_empty() => all - intercepts,
            Counted::Unnested if !with_intercepts.is_empty() => (all - nested).max(1.0),
            Counted::UnlessNested if nested_count > 0 => 1.0,
            _ => all,
        };
        (all, counted, nested_count > 0)
    }

    /// Those of a fit without the rows that have `gone`. It has this many `coefficients`, these
    /// `squares` of its residuals, and perhaps a known `rank` of the effects.
    pub fn corrections(
        &self,
        gone: &[usize],
        coefficients: usize,
        squares: f64,
        rank: Option<usize>,
    ) -> Corrections {
        self.of_counts(self.counts(gone, coefficients, rank), squares)
    }

    fn counts(&self, gone: &[usize], coefficients: usize, rank: Option<usize>) -> Counts {
        let rows = (self.rows - gone.len()) as f64;
        let (all, counted, is_nested) = self.effects(gone, rank);
        let [residual, left] = [all, counted].map(|count| rows - count - coefficients as f64);
        let clusterings = self.convention.clusterings.iter();
        let clusters = clusterings.map(|(x, _)| x.count_without(gone) as f64).collect();
        Counts { rows, residual, left, is_nested, clusters }
    }

    /// The mildest and the harshest corrections after any such `loss`, for squares of 1.
    pub fn extremes(&self, coefficients: usize, loss: &Loss) -> [Corrections; 2] {
        let (convention, full) = (self.convention, self.counts(&[], coefficients, None));
        let gone = loss.rows + loss.dropped;
        let of_factor = |x: &Effect| x.columns.len() * x.levels.members.fitting_within(gone);
        let lost = loss.parameters + self.effects.factors.iter().map(of_factor).sum::<usize>();
        let freed = |df: f64| (df + lost as f64).min(full.rows - 1.0);
        // A factor that comes to be nested stops counting.
        let may_nest = matches!(convention.counted, Counted::Unnested | Counted::UnlessNested)
            && convention.ways > 0;
        let left = if may_nest { full.rows - 1.0 } else { freed(full.left) };
        let mild = Counts { residual: freed(full.residual), left, ..full.clone() };
        // A row that is dropped takes a parameter with it.
        let residual = full.residual - loss.rows as f64;
        let left = residual.max(full.left - gone as f64);
        let fewer = if convention.corrects_for_parameters { full.left - left } else { gone as f64 };
        let clusters = full.clusters.iter().zip(loss.clusters).map(|(all, &x)| all - x as f64);
        let (rows, clusters) = (full.rows - fewer, clusters.collect());
        let harsh = Counts { rows, residual, left, is_nested: true, clusters };
        [mild, harsh].map(|counts| self.of_counts(counts, 1.0))
    }

    fn of_counts(&self, counts: Counts, squares: f64) -> Corrections {
        let (convention, Counts { rows, residual, left, is_nested, clusters: counts }) =
            (self.convention, counts);
        let over_left = |numerator: f64| match convention.corrects_for_parameters {
            true if left > 0.0 => numerator / left,
            true => f64::NAN,
            false => 1.0,
        };
        let alone = |factor: f64| Corrections { factors: vec![factor], df: left };
        let inflation = over_left(rows - 1.0);
        match convention.kind {
            Kind::Residual => alone(inflation * squares / (rows - 1.0)),
            Kind::Likelihood { is_estimated: true } => {
                alone(inflation * squares / residual.max(1.0))
            }
            Kind::Likelihood { is_estimated: false } => alone(inflation),
            Kind::Rows(0) => alone(over_left(rows)),
            Kind::Rows(_) | Kind::BiasReduced => alone(1.0),
            Kind::Clusters => {
                let clusterings = convention.clusterings.iter();
                let fewest =
                    counts[..convention.ways].iter().copied().fold(f64::INFINITY, f64::min);
                let factor = |((_, sign), own): (&(Partition, f64), &f64)| {
                    sign * inflation
                        * match convention.cluster_factor {
                            _ if fewest < 2.0 => f64::NAN,
                            ClusterFactor::None => 1.0,
                            ClusterFactor::Own => own / (own - 1.0),
                            ClusterFactor::Fewest => fewest / (fewest - 1.0),
                        }
                };
                let df = match convention.cluster_df {
                    ClusterDf::Clusters => fewest - 1.0,
                    ClusterDf::Residual => left,
                    ClusterDf::FewerIfNested if !is_nested => residual,
                    ClusterDf::Fewer | ClusterDf::FewerIfNested => residual.min(fewest - 1.0),
                };
                Corrections { factors: clusterings.zip(&counts).map(factor).collect(), df }
            }
        }
    }
}
