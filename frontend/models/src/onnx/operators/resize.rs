//! Resampling, one axis at a time: each result is a weighted sum of a few neighbours, which are found here.

use itertools::{Itertools, izip};
use tenrel_plan::tensor::{Binary, Data, Graph, MAX_ROW_ELEMENTS, Reduction, TensorId};
use tenrel_plan::{Error, ErrorKind, Result};

use super::Family;
use super::windows::along;
use crate::damaged;
use crate::onnx::node::{Node, Outputs, one};
use crate::onnx::value::{Length, Tensor};

pub const OPERATORS: Family = &[("Resize", resize), ("Upsample", resize)];

/// What becomes of one axis. Coordinates are in single precision, as ONNX Runtime's, since they get rounded.
#[derive(Clone, Copy)]
struct Stretch {
    axis: usize,
    from: usize,
    to: usize,
    scale: f32,
    /// The part of the axis that `tf_crop_and_resize` takes, from 0 to 1.
    region: [f32; 2],
}

/// `Upsample`, and `Resize` before version 11, have only scales, and one way to place and round coordinates.
fn is_early(node: &Node) -> bool {
    node.opset < 11 || node.proto.operator == "Upsample"
}

fn unknown(what: &str, word: &str) -> Error {
    Error::unsupported(format!("the {what} `{word}` is not supported"))
}

fn resize(node: &mut Node) -> Outputs {
    let mut x = node.tensor(0)?;
    let transformation =
        node.word("coordinate_transformation_mode", if is_early(node) { "asymmetric" } else { "half_pixel" });
    let crops = transformation == "tf_crop_and_resize";
    let (mut outside, rank) = (vec![], node.rank(x));
    for stretch in stretches(node, x, crops)? {
        let Stretch { axis, from, to, .. } = stretch;
        check_size(to)?;
        let places: Vec<_> = (0..to).map(|at| stretch.place(&transformation, at as f32)).try_collect()?;
        x.id = match node.word("mode", "nearest").as_str() {
            "nearest" => nearest(node, x.id, stretch, &places)?,
            "linear" | "bilinear" => interpolate(node, x.id, stretch, &places, 1.0, |distance| 1.0 - distance)?,
            "cubic" => {
                let a = node.float("cubic_coeff_a", -0.75);
                interpolate(node, x.id, stretch, &places, 2.0, |d| match d {
                    ..=1.0 => ((a + 2.0) * d - (a + 3.0)) * d * d + 1.0,
                    _ => (((d - 5.0) * d + 8.0) * d - 4.0) * a,
                })?
            }
            other => return Err(unknown("mode", other)),
        };
        if crops {
            let flags = places.iter().map(|place| !(0.0..=(from - 1) as f32).contains(place));
            let flags = node.graph.constant(Data::Bool(flags.collect()), &[to])?;
            outside.push(along(node.graph, flags, axis, rank)?);
        }
    }
    for flags in outside {
        let fill = node.graph.scalar(node.graph.element(x.id), node.float("extrapolation_value", 0.0))?;
        x.id = node.graph.select(flags, fill, x.id)?;
    }
    one(x)
}

fn check_size(elements: usize) -> Result<()> {
    match elements {
        0 => Err(damaged("an axis is resized to nothing")),
        1..=MAX_ROW_ELEMENTS => Ok(()),
        _ => Err(Error::new(ErrorKind::Limit, format!("resizing passes the limit of {MAX_ROW_ELEMENTS} elements"))),
    }
}

/// The axes that change.
fn stretches(node: &mut Node, x: Tensor, crops: bool) -> Result<Vec<Stretch>> {
    let all = || (0..node.rank(x) as i64).collect();
    let axes = node.attribute("axes").map_or_else(all, |axes| axes.integers.clone());
    let axes: Vec<_> = axes.into_iter().map(|axis| node.graph.axis(x.id, axis)).try_collect()?;
    let scales = match (node.attribute("scales"), if is_early(node) { 1 } else { 2 }) {
        (Some(scales), _) => scales.floats.iter().map(|&scale| scale.into()).collect(),
        (None, number) if node.has_input(number) => node.stored_floats(number)?,
        _ => vec![],
    };
    let sizes = if node.has_input(3) { node.lengths(3)? } else { vec![] };
    let regions = if crops { node.stored_floats(1)? } else { [vec![0.0; axes.len()], vec![1.0; axes.len()]].concat() };
    let counts = [scales.len().max(sizes.len()), scales.len() + sizes.len(), regions.len() / 2];
    if counts != [axes.len(); 3] || !axes.iter().all_unique() {
        return Err(damaged("each axis needs either a scale or a size, and a region if it is cropped"));
    }
    let (shape, full_shape) = (node.graph.shape(x.id), node.full_shape(x));
    let mut stretches = vec![];
    for (number, &axis, &start, &end) in izip!(0.., &axes, &regions, &regions[axes.len()..]) {
        let from = shape[axis];
        let (to, scale) = match sizes.get(number) {
            Some(&size) if size == full_shape[axis] => (from, 1.0),
            Some(&size) => Length::fixed(size).map(|size| (size.max(0) as usize, size as f32 / from as f32))?,
            None => ((scales[number] as f32 * from as f32) as usize, scales[number] as f32),
        };
        stretches.push(Stretch { axis, from, to, scale, region: [start as f32, end as f32] });
    }
    let each = stretches.iter().map(|stretch| stretch.scale);
    let common = match node.word("keep_aspect_ratio_policy", "stretch").as_str() {
        "stretch" => None,
        "not_larger" => each.reduce(f32::min),
        "not_smaller" => each.reduce(f32::max),
        other => return Err(unknown("policy", other)),
    };
    if let Some(scale) = common.filter(|_| !sizes.is_empty()) {
        for stretch in &mut stretches {
            (stretch.to, stretch.scale) = ((scale * stretch.from as f32).round() as usize, scale);
        }
    }
    stretches.retain(|stretch| stretch.scale != 1.0 || stretch.region != [0.0, 1.0]);
    node.axes(x, stretches.iter().map(|stretch| stretch.axis as i64))?;
    Ok(stretches)
}

impl Stretch {
    /// Where a position of the result lies in the input.
    fn place(self, transformation: &str, at: f32) -> Result<f32> {
        let Self { scale, region: [start, end], .. } = self;
        let (from, to) = (self.from as f32, self.to as f32);
        let centred = (at + 0.5) / scale - 0.5;
        Ok(match transformation {
            "pytorch_half_pixel" | "align_corners" if self.to == 1 => 0.0,
            "half_pixel" | "pytorch_half_pixel" => centred,
            "half_pixel_symmetric" => from / 2.0 * (1.0 - to / (scale * from)) + centred,
            "align_corners" => at * (from - 1.0) / (to - 1.0),
            "asymmetric" => at / scale,
            "tf_half_pixel_for_nn" => (at + 0.5) / scale,
            "tf_crop_and_resize" if self.to == 1 => (start + end) / 2.0 * (from - 1.0),
            "tf_crop_and_resize" => start * (from - 1.0) + at * (end - start) * (from - 1.0) / (to - 1.0),
            other => return Err(unknown("transformation", other)),
        })
    }

    /// Reads the nearest position inside the axis for each of `positions`, whose `shape` replaces the axis.
    fn read(self, graph: &mut Graph, x: TensorId, positions: Vec<i64>, shape: &[usize]) -> Result<TensorId> {
        let inside = positions.into_iter().map(|position| position.clamp(0, self.from as i64 - 1));
        let inside = graph.constant(Data::I64(inside.collect()), shape)?;
        graph.gather_axis(x, inside, self.axis)
    }
}

fn nearest(node: &mut Node, x: TensorId, stretch: Stretch, places: &[f32]) -> Result<TensorId> {
    let early = if stretch.scale < 1.0 { "ceil" } else { "floor" };
    let round = match node.word("nearest_mode", if is_early(node) { early } else { "round_prefer_floor" }).as_str() {
        "round_prefer_floor" => |place: f32| (place - 0.5).ceil(),
        "round_prefer_ceil" => |place: f32| (place + 0.5).floor(),
        "floor" => f32::floor,
        "ceil" => f32::ceil,
        other => return Err(unknown("rounding", other)),
    };
    stretch.read(node.graph, x, places.iter().map(|&place| round(place) as i64).collect(), &[stretch.to])
}

/// `weigh` is for distances below `radius`.
fn interpolate(
    node: &mut Node,
    x: TensorId,
    stretch: Stretch,
    places: &[f32],
    radius: f64,
    weigh: impl Fn(f64) -> f64,
) -> Result<TensorId> {
    let element = node.graph.element(x);
    if !element.is_float() {
        return Err(Error::unsupported("interpolating between integers is not supported"));
    }
    let sharpness = if node.flag("antialias", false) { f64::from(stretch.scale).min(1.0) } else { 1.0 };
    let (each_side, excludes) = ((radius / sharpness).ceil() as usize, node.flag("exclude_outside", false));
    check_size(each_side.saturating_mul(2 * stretch.to))?;
    let (mut positions, mut weights) = (vec![], vec![]);
    for &place in places {
        let neighbours = (1..=2 * each_side).map(|i| f64::from(place.floor()) + i as f64 - each_side as f64);
        let own = neighbours.clone().map(|at| match (at - f64::from(place)).abs() * sharpness {
            _ if excludes && !(0.0..stretch.from as f64).contains(&at) => 0.0,
            distance if distance < radius => weigh(distance),
            _ => 0.0,
        });
        let total: f64 = own.clone().sum();
        weights.extend(own.map(|weight| weight / total));
        positions.extend(neighbours.map(|at| at as i64));
    }
    let (graph, shape) = (&mut *node.graph, [stretch.to, 2 * each_side]);
    let after = vec![1; graph.ty(x).rank() - stretch.axis - 1];
    let neighbours = stretch.read(graph, x, positions, &shape)?;
    let weights = graph.constant(Data::from_f64(element, weights), &[&shape[..], &after].concat())?;
    let terms = graph.binary(Binary::Multiply, neighbours, weights)?;
    graph.reduce(Reduction::Sum, terms, stretch.axis + 1, false)
}
