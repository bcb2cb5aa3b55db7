//! What the operators of a model reveal about its features: which are categories, and which may be missing.

mod dictionary;
mod missing;
mod tracer;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::rc::Rc;
use std::sync::Arc;

use itertools::Itertools;
use tenrel_plan::Result;
use tenrel_plan::tensor::{Categories, Demands, Function, Graph, Intake, Op, Parameter, TensorId, Unknown};

pub use self::dictionary::{Dictionary, UNKNOWN};
use self::tracer::Fill;
pub use self::tracer::Tracer;
use super::proto;
use super::signature::Input;

/// An element of an input: the number of the input, and the position in it.
type Feature = (usize, usize);

/// How an encoder reads a tensor of integers, or of the codes of strings.
#[derive(Clone)]
pub struct Encoding {
    pub is_text: bool,
    /// The only values that it takes, if it does not ignore others.
    pub only: Option<Rc<[i64]>>,
    /// The string that stands for a missing value among its categories.
    pub null: Option<i64>,
}

/// What wrote the file, which tells how the library behind it treats features.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Exporter {
    ScikitLearn,
    /// That of XGBoost and LightGBM.
    Boosted,
    Other,
}

pub struct Features {
    pub dictionary: Dictionary,
    pub exporter: Exporter,
    /// Each with the imputer that the feature passes first.
    encodings: BTreeMap<Feature, Vec<(Encoding, Option<Fill>)>>,
    /// From a result to the operand whose missing values it has dealt with.
    absorbed: HashMap<TensorId, TensorId>,
    tracer: Tracer,
}

impl Features {
    pub fn new(model: &proto::Model) -> Result<Self> {
        Ok(Self {
            dictionary: Dictionary::of(model)?,
            exporter: match &model.producer.to_ascii_lowercase()[..] {
                b"skl2onnx" => Exporter::ScikitLearn,
                b"onnxmltools" => Exporter::Boosted,
                _ => Exporter::Other,
            },
            encodings: BTreeMap::new(),
            absorbed: HashMap::new(),
            tracer: Tracer::default(),
        })
    }

    /// Notes that `result` is computed from `operand` alone, in which NaN is a missing value.
    /// It cannot be a reshape, which a later one would bypass.
    pub fn absorb(&mut self, operand: TensorId, result: TensorId) {
        if operand != result {
            self.absorbed.insert(result, operand);
        }
    }

    /// Notes that an encoder reads `x`. Returns whether each element is a feature, which is then checked on its way in.
    pub fn encode(&mut self, graph: &Graph, x: TensorId, encoding: &Encoding) -> bool {
        let mut all_are_features = true;
        for position in 0..graph.ty(x).size() {
            if !self.tracer.spend(1 + encoding.only.as_ref().map_or(0, |only| only.len())) {
                return false;
            }
            let ((id, position), fill) = match encoding.is_text {
                true => self.tracer.before_imputer(graph, (x, position)),
                false => (self.tracer.before_casts(graph, (x, position)), None),
            };
            match graph[id] {
                Op::Input(input) => self.encodings.entry((input, position)).or_default().push((encoding.clone(), fill)),
                _ => all_are_features = false,
            }
        }
        all_are_features
    }

    /// Says in the parameters how arguments are taken. Returns the integer ones that have missing values if they can.
    pub fn describe(&self, function: &mut Function, inputs: &[Input]) -> Vec<usize> {
        let mut required = missing::required(&function.graph, &function.values(), &self.absorbed);
        let dropped = self.dropped(function);
        required.extend(dropped.iter().map(|&number| (number, vec![])));
        let (mut to_widen, mut open) = (vec![], HashMap::new());
        for (number, parameter) in function.parameters.iter_mut().enumerate() {
            if inputs[number].is_text {
                // Features that take any string share their categories.
                let categories = (0..parameter.ty.size()).map(|element| {
                    let null = self.null((number, element));
                    Some(match self.only((number, element)) {
                        _ if dropped.contains(&number) => Dictionary::ignored(),
                        Some(only) => self.dictionary.only(&name(parameter, element), only, null),
                        None => open.entry(null).or_insert_with(|| self.dictionary.any(null)).clone(),
                    })
                });
                parameter.intake = Intake::Features(categories.collect());
                continue;
            }
            parameter.null_is_nan = required.contains_key(&number) && parameter.ty.element.is_float();
            to_widen.extend(Some(number).filter(|_| required.contains_key(&number) && !parameter.null_is_nan));
            let required = required.get(&number).filter(|_| parameter.null_is_nan).cloned().unwrap_or_default();
            let restricted = self.encodings.range((number, 0)..(number + 1, 0)).filter_map(|(&feature, _)| {
                let only = self.only(feature)?.into_iter().map(|category| category as f64);
                Some((feature.1, Categories::of_numbers(&name(parameter, feature.1), only, Unknown::Error)))
            });
            let restricted = restricted.collect_vec();
            if !required.is_empty() || !restricted.is_empty() {
                let (model, ty) = (function.name.clone(), parameter.ty.clone());
                parameter.demands = Some(Arc::new(Demands { model, ty, required, restricted }));
            }
        }
        to_widen
    }

    /// The inputs for the columns that a pipeline drops. They are no features, so they may hold anything.
    fn dropped(&self, function: &Function) -> BTreeSet<usize> {
        let mut dropped = BTreeSet::new();
        if self.exporter == Exporter::ScikitLearn {
            dropped.extend(0..function.parameters.len());
            for node in function.graph.reachable(&function.values()) {
                if let Op::Input(number) = function.graph[node] {
                    dropped.remove(&number);
                }
            }
        }
        dropped.retain(|&number| !function.parameters[number].is_sequence());
        dropped
    }

    /// The values that every encoder of a feature takes, unless they take any.
    fn only(&self, feature: Feature) -> Option<BTreeSet<i64>> {
        let sets = self.encodings.get(&feature)?.iter().filter_map(|(encoding, fill)| {
            let mut only: BTreeSet<_> = encoding.only.as_ref()?.iter().copied().collect();
            match fill {
                Some(fill) if only.contains(&fill.value) => only.insert(fill.marker),
                Some(fill) => only.remove(&fill.marker),
                None => false,
            };
            Some(only)
        });
        sets.reduce(|a, b| &a & &b)
    }

    /// The string that every encoder of a feature takes for a missing value.
    fn null(&self, feature: Feature) -> Option<i64> {
        let encodings = self.encodings.get(&feature)?.iter();
        encodings.map(|(encoding, fill)| fill.map(|fill| fill.marker).or(encoding.null)).all_equal_value().ok()?
    }
}

/// Elements are counted from 1, as SQL does.
fn name(parameter: &Parameter, element: usize) -> String {
    match &parameter.feature_names {
        Some(names) => names[element].clone(),
        None => format!("{}[{}]", parameter.name, element + 1),
    }
}
