//! The start of a new model's graph: its parameters, and the steps from raw columns to numbers that it can learn from.

use itertools::Itertools;
use serde::{Deserialize, Serialize};
use tenrel_plan::Result;
use tenrel_plan::tensor::{Binary, Categories, Data, Element, Graph, Intake, Parameter, TensorId, TensorType, Unknown};

use crate::options::Options;

/// In one column. With one for NULL and one for the unknown, the codes fit 16 bits.
pub const MAX_CATEGORIES: usize = 65_000;

#[derive(Clone, Debug)]
pub enum Profile {
    Number {
        mean: f64,
        deviation: f64,
    },
    /// The codes are the positions of the names; then that of NULL, if it was seen; and last that of the unknown.
    Text {
        names: Vec<String>,
        /// Of the rows that have each code but the last.
        shares: Vec<f64>,
    },
    List(TensorType),
}

#[derive(Clone, Debug)]
pub struct Feature {
    pub name: String,
    pub profile: Profile,
}

/// One number that a model learns from: `(raw - centre) * factor`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Term {
    /// `None` for the unknown category.
    pub name: Option<String>,
    /// The number of its feature, and its position in that.
    pub key: (usize, usize),
    pub centre: f64,
    pub factor: f64,
    /// The mean of its square, as far as that is known.
    pub power: f64,
}

impl Term {
    /// L2 is on the weight of the raw number, unless the model is to standardise.
    pub fn penalty(&self, options: &Options) -> f64 {
        options.l2 * if options.standardize { 1.0 } else { self.factor * self.factor }
    }
}

/// Some neighbouring elements of a vector.
#[derive(Clone, Copy)]
pub struct Piece {
    vector: TensorId,
    start: usize,
    pub length: usize,
}

/// Where a feature is in the graph.
#[derive(Clone, Copy)]
struct Place {
    /// With 0 for a missing number.
    raw: Piece,
    /// For a string, its code.
    prepared: Piece,
    centre: f64,
    factor: f64,
}

pub struct Features {
    pub graph: Graph,
    pub parameters: Vec<Parameter>,
    pub all: Vec<Feature>,
    places: Vec<Place>,
}

impl Feature {
    /// How many numbers it is, once a string is one-hot.
    pub fn width(&self) -> usize {
        match &self.profile {
            Profile::Number { .. } => 1,
            Profile::Text { shares, .. } => shares.len(),
            Profile::List(ty) => ty.size(),
        }
    }

    pub fn is_text(&self) -> bool {
        matches!(self.profile, Profile::Text { .. })
    }
}

impl Features {
    /// Each list is a parameter, and so is each run of other columns, in floats of `element`.
    pub fn new(all: Vec<Feature>, element: Element, centres: bool, scales: bool) -> Result<Self> {
        let mut features = Self { graph: Graph::default(), parameters: vec![], all: all.clone(), places: vec![] };
        let is_list = |feature: &Feature| matches!(feature.profile, Profile::List(_));
        for run in all.chunk_by(|a, b| !is_list(a) && !is_list(b)) {
            match &run[0].profile {
                Profile::List(ty) => features.add_list(&run[0].name, ty)?,
                _ => features.add_scalars(run, element, centres, scales)?,
            }
        }
        Ok(features)
    }

    fn add_list(&mut self, name: &str, ty: &TensorType) -> Result<()> {
        let input = self.graph.input(self.parameters.len(), ty.clone())?;
        let piece = Piece { vector: self.graph.reshape(input, &[ty.size()])?, start: 0, length: ty.size() };
        self.parameters.push(Parameter::new(name, ty.clone()));
        self.places.push(Place { raw: piece, prepared: piece, centre: 0.0, factor: 1.0 });
        Ok(())
    }

    fn add_scalars(&mut self, run: &[Feature], element: Element, centres: bool, scales: bool) -> Result<()> {
        // A constant column is ignored, since nothing was learnt of any other value.
        let step = |feature: &Feature| match feature.profile {
            Profile::Number { mean, deviation } => {
                let factor = if deviation > 0.0 { deviation.recip() } else { 0.0 };
                [mean, if centres { mean } else { 0.0 }, if scales { factor } else { 1.0 }]
            }
            Profile::Text { ref names, .. } => [names.len() as f64, 0.0, 1.0],
            Profile::List(_) => unreachable!("a list is a parameter of its own"),
        };
        let (steps, ty, graph) =
            (run.iter().map(step).collect_vec(), TensorType::new(element, [run.len()]), &mut self.graph);
        let [fill, centre, factor] = [0, 1, 2]
            .map(|part| graph.constant(Data::from_f64(element, steps.iter().map(|step| step[part])), &ty.shape));
        let input = graph.input(self.parameters.len(), ty.clone())?;
        let is_missing = graph.is_nan(input)?;
        let (raw, filled) = (graph.number_or(is_missing, 0.0, input)?, graph.select(is_missing, fill?, input)?);
        let centred = if centres { graph.binary(Binary::Subtract, filled, centre?)? } else { filled };
        let prepared = if scales { graph.binary(Binary::Multiply, centred, factor?)? } else { centred };
        self.places.extend(steps.iter().enumerate().map(|(start, &[_, centre, factor])| {
            let [raw, prepared] = [raw, prepared].map(|vector| Piece { vector, start, length: 1 });
            Place { raw, prepared, centre, factor }
        }));

        let categories = |feature: &Feature| match &feature.profile {
            Profile::Text { names, .. } => Some(Categories::of_strings(
                &feature.name,
                names.iter().cloned(),
                Unknown::Position(feature.width() as f64),
            )),
            _ => None,
        };
        let is_taken = |name: &str| {
            let names = self.all.iter().map(|feature| &feature.name);
            names.chain(self.parameters.iter().map(|parameter| &parameter.name)).any(|n| n.eq_ignore_ascii_case(name))
        };
        let mut names = ["features".into()].into_iter().chain((2..).map(|number| format!("features{number}")));
        self.parameters.push(Parameter {
            feature_names: Some(run.iter().map(|feature| feature.name.clone()).collect()),
            null_is_nan: true,
            intake: if run.iter().any(Feature::is_text) {
                Intake::Features(run.iter().map(categories).collect())
            } else {
                Intake::Numbers
            },
            ..Parameter::new(names.find(|name: &String| !is_taken(name)).unwrap_or_default(), ty)
        });
        Ok(())
    }

    /// The numbers of a feature. Those of a string are one-hot, and all 0 for one that is unknown.
    pub fn numbers(&mut self, feature: usize, element: Element) -> Result<Piece> {
        if !self.all[feature].is_text() {
            return Ok(self.places[feature].prepared);
        }
        let (code, length) = (self.slice(self.places[feature].prepared)?, self.all[feature].width());
        let code = self.graph.reshape(code, &[])?;
        let is_hot = self.graph.one_hot(code, length)?;
        Ok(Piece { vector: self.graph.cast(is_hot, element)?, start: 0, length })
    }

    /// A feature as whole numbers. Strings count from 1, and what is missing or unknown is 0.
    pub fn integers(&mut self, feature: usize) -> Result<Piece> {
        if !self.all[feature].is_text() {
            return Ok(self.places[feature].raw);
        }
        let (code, width) = (self.slice(self.places[feature].prepared)?, self.all[feature].width());
        let is_known = self.graph.with_number(Binary::Less, code, width as f64)?;
        let from_one = self.graph.with_number(Binary::Add, code, 1.0)?;
        Ok(Piece { vector: self.graph.or_number(is_known, from_one, 0.0)?, start: 0, length: 1 })
    }

    /// The code of a string as `BIGINT[1]`, which is known to be at most its width.
    pub fn code(&mut self, feature: usize) -> Result<TensorId> {
        let code = self.slice(self.places[feature].prepared)?;
        let confined = self.graph.confine(code, self.all[feature].width() as u16)?;
        self.graph.cast(confined, Element::I64)
    }

    pub fn terms(&self, feature: usize) -> Vec<Term> {
        let (Feature { name, profile }, Place { centre, factor, .. }) = (&self.all[feature], self.places[feature]);
        let names = match profile {
            Profile::Number { .. } => vec![name.clone()],
            Profile::Text { names, shares } => {
                let values = names.iter().map(|value| format!("{name}={value}"));
                values.chain((shares.len() > names.len()).then(|| format!("{name} IS NULL"))).collect()
            }
            Profile::List(ty) => (1..=ty.size()).map(|position| format!("{name}[{position}]")).collect(),
        };
        let power = |at: usize| if let Profile::Text { shares, .. } = profile { shares[at] } else { 1.0 };
        names
            .into_iter()
            .zip(0..)
            .map(|(name, at)| Term { name: Some(name), key: (feature, at), centre, factor, power: power(at) })
            .collect()
    }

    fn slice(&mut self, Piece { vector, start, length }: Piece) -> Result<TensorId> {
        self.graph.slice(vector, 0, start, 1, length)
    }

    /// One vector of `element`.
    pub fn join(&mut self, pieces: Vec<Piece>, element: Element) -> Result<TensorId> {
        let runs = pieces.into_iter().coalesce(|a, b| match a.vector == b.vector && a.start + a.length == b.start {
            true => Ok(Piece { length: a.length + b.length, ..a }),
            false => Err((a, b)),
        });
        let parts: Vec<_> =
            runs.map(|run| self.slice(run).and_then(|run| self.graph.cast(run, element))).try_collect()?;
        self.graph.concat(&parts, 0)
    }

    /// The numbers of `features`, end to end.
    pub fn vector(&mut self, features: &[usize], element: Element) -> Result<TensorId> {
        let pieces = features.iter().map(|&feature| self.numbers(feature, element)).try_collect()?;
        self.join(pieces, element)
    }
}
