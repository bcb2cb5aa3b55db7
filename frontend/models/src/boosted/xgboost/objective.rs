//! The objectives. A model that was trained with a custom one names whichever was configured beside it.

use tenrel_plan::{Error, Result};

use super::Version;
use crate::boosted::link::{EPSILON, Link};
use crate::damaged;

pub struct Objective {
    pub link: Link,
    /// The link that the base scores have passed through.
    base: Link,
}

impl Objective {
    pub fn named(name: &str, version: Version) -> Result<Self> {
        let link = match name {
            "reg:quantileerror" if version >= [3, 4, 0] => Link::Sorted,
            "reg:squarederror"
            | "reg:linear"
            | "reg:squaredlogerror"
            | "reg:pseudohubererror"
            | "reg:absoluteerror"
            | "reg:quantileerror"
            | "binary:logitraw"
            | "rank:pairwise"
            | "rank:ndcg"
            | "rank:map" => Link::Identity,
            "reg:logistic" | "binary:logistic" => Link::Sigmoid,
            "count:poisson" | "reg:gamma" | "reg:tweedie" | "survival:cox" | "survival:aft" => Link::Exp,
            "reg:expectileerror" => Link::Ascending,
            "binary:hinge" => Link::Step,
            "multi:softprob" => Link::Softmax,
            "multi:softmax" => Link::Class,
            _ => return Err(Error::unsupported(format!("the objective `{name:.80}` is not supported"))),
        };
        Ok(Self { link, base: if name == "binary:logitraw" && version < [1, 3, 1] { Link::Sigmoid } else { link } })
    }

    /// The base scores as margins, rounded as XGBoost rounds them.
    pub fn margins(&self, scores: Vec<f32>) -> Result<Vec<f32>> {
        let margin = |(output, &score): (usize, &f32)| match self.base {
            Link::Sigmoid if (0.0..=1.0).contains(&score) => {
                Ok(-(1.0 / score.clamp(EPSILON, 1.0 - EPSILON) - 1.0).ln())
            }
            Link::Exp if score >= 0.0 => Ok(score.ln()),
            Link::Sigmoid | Link::Exp => Err(score),
            _ if score.is_nan() => Err(score),
            Link::Ascending if output > 0 => {
                let step = (score - scores[output - 1] - EPSILON).max(EPSILON);
                Ok(step + (-(-step).exp_m1()).ln())
            }
            _ => Ok(score),
        };
        let margins: Result<_, f32> = scores.iter().enumerate().map(margin).collect();
        margins.map_err(|score| damaged(format!("`base_score` is {score}, which the objective cannot predict")))
    }
}
