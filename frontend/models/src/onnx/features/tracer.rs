//! Following one element of a tensor back to where it was made.

use tenrel_plan::tensor::{Binary, Data, Element, Graph, Op, TensorId};

/// A tensor, and a position among its elements.
pub type Place = (TensorId, usize);

/// An imputer of strings, which puts `value` in the place of `marker`.
#[derive(Clone, Copy)]
pub struct Fill {
    pub marker: i64,
    pub value: i64,
}

/// Once its steps are spent it follows nothing, so that no graph takes long.
pub struct Tracer {
    steps: usize,
}

impl Default for Tracer {
    fn default() -> Self {
        Self { steps: 1 << 24 }
    }
}

impl Tracer {
    pub fn spend(&mut self, steps: usize) -> bool {
        self.steps = self.steps.saturating_sub(steps);
        self.steps > 0
    }

    /// The element of an operand that an operation has only moved here.
    pub fn source(&mut self, graph: &Graph, (id, position): Place) -> Option<Place> {
        let shape = graph.shape(id);
        let stride = |id, axis: usize| graph.shape(id)[axis + 1..].iter().product::<usize>();
        let index = |axis: usize| position / stride(id, axis) % shape[axis];
        let moved = |input, changed: usize, to: usize| {
            let offset = |axis| stride(input, axis) * if axis == changed { to } else { index(axis) };
            Some((input, (0..shape.len()).map(offset).sum()))
        };
        match graph[id] {
            _ if !self.spend(1) => None,
            Op::Reshape(input) => Some((input, position)),
            Op::Broadcast(input) => {
                let lengths = graph.shape(input).iter().enumerate();
                Some((input, lengths.map(|(axis, length)| index(axis) % length * stride(input, axis)).sum()))
            }
            Op::Transpose(input, ref order) => {
                Some((input, order.iter().enumerate().map(|(axis, &from)| index(axis) * stride(input, from)).sum()))
            }
            Op::Slice { input, axis, start, step } => {
                moved(input, axis, start.wrapping_add_signed(index(axis) as isize * step))
            }
            Op::Concat { ref inputs, axis } => {
                self.spend(inputs.len() / 16);
                let mut rest = index(axis);
                let holds =
                    |&&input: &&TensorId| rest.checked_sub(graph.shape(input)[axis]).map(|r| rest = r).is_none();
                let input = *inputs.iter().find(holds)?;
                moved(input, axis, rest)
            }
            Op::Gather { table, indices } => {
                let Data::I64(indices) = graph.constant_data(indices)? else { return None };
                let item = stride(table, 0);
                Some((table, graph.position(table, 0, indices[position / item]).ok()? * item + position % item))
            }
            _ => None,
        }
    }

    /// Goes back through every move, and through the casts from and to the elements that `passes`.
    fn origin(&mut self, graph: &Graph, mut place: Place, passes: fn(Element, Element) -> bool) -> Place {
        loop {
            place = match (self.source(graph, place), &graph[place.0]) {
                (Some(source), _) => source,
                (None, &Op::Cast(input)) if passes(graph.element(input), graph.element(place.0)) && self.spend(1) => {
                    (input, place.1)
                }
                _ => return place,
            };
        }
    }

    pub fn before_moving(&mut self, graph: &Graph, place: Place) -> Place {
        self.origin(graph, place, |_, _| false)
    }

    /// Also goes through casts between numbers, which leave a category what it is.
    pub fn before_casts(&mut self, graph: &Graph, place: Place) -> Place {
        self.origin(graph, place, |from, to| from != Element::Bool && to != Element::Bool)
    }

    /// An element of a rearranged constant of integers.
    pub fn integer(&mut self, graph: &Graph, place: Place) -> Option<i64> {
        let (id, position) = self.before_moving(graph, place);
        if let Data::I64(values) = graph.constant_data(id)? { Some(values[position]) } else { None }
    }

    pub fn float(&mut self, graph: &Graph, place: Place) -> Option<f64> {
        let (id, position) = self.before_moving(graph, place);
        match graph.constant_data(id)? {
            Data::F32(values) => Some(values[position].into()),
            Data::F64(values) => Some(values[position]),
            _ => None,
        }
    }

    /// Also goes through `where(x = marker, value, x)`.
    pub fn before_imputer(&mut self, graph: &Graph, place: Place) -> (Place, Option<Fill>) {
        let place = self.before_moving(graph, place);
        self.imputed(graph, place).map_or((place, None), |(place, fill)| (place, Some(fill)))
    }

    fn imputed(&mut self, graph: &Graph, (id, position): Place) -> Option<(Place, Fill)> {
        let Op::Select([condition, value, x]) = graph[id] else { return None };
        let (test, at) = self.origin(graph, (condition, position), |_, _| true);
        let Op::Binary(Binary::Equal, tested, marker) = graph[test] else { return None };
        let fill = Fill { marker: self.integer(graph, (marker, at))?, value: self.integer(graph, (value, position))? };
        let x = self.before_moving(graph, (x, position));
        (self.before_moving(graph, (tested, at)) == x).then_some((x, fill))
    }
}
