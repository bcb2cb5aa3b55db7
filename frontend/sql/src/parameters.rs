//! `$1` and `?`. Each becomes the tokens of a constant, so a value is never read as SQL, and may stand wherever a
//! constant may.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type};
use arrow::util::display::array_value_to_string;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};
use itertools::Itertools;
use tenrel_plan::{Error, Result, plural};

use crate::types::is_string;
use crate::{Script, sql_type};

fn word(text: &str) -> Token {
    Token::make_keyword(text)
}

fn number(text: &str) -> Vec<Token> {
    match text.strip_prefix('-') {
        Some(digits) => vec![Token::LParen, Token::Minus, Token::Number(digits.into(), false), Token::RParen],
        None => vec![Token::Number(text.into(), false)],
    }
}

fn enclosed(open: Vec<Token>, items: Vec<Vec<Token>>, close: Token) -> Vec<Token> {
    [open, items.join(&Token::Comma), vec![close]].concat()
}

fn typed(value: Vec<Token>, data_type: &DataType) -> Vec<Token> {
    let name = vec![Token::SingleQuotedString(data_type.to_string())];
    enclosed(vec![word("arrow_cast"), Token::LParen], vec![value, name], Token::RParen)
}

/// `value` has one row.
fn constant(value: &ArrayRef) -> Result<Vec<Token>> {
    let (data_type, text) = (value.data_type(), || array_value_to_string(value, 0));
    Ok(match data_type {
        _ if value.logical_null_count() > 0 => vec![word("NULL")],
        DataType::Boolean => vec![word(&text()?)],
        _ if is_string(data_type) => vec![Token::SingleQuotedString(text()?)],
        DataType::Dictionary(_, values) => constant(&cast(value, values)?)?,
        _ if data_type.is_integer() => number(&text()?),
        _ if data_type.is_floating() => match cast(value, &DataType::Float64)?.as_primitive::<Float64Type>().value(0) {
            finite if finite.is_finite() => number(&format!("{finite:e}")),
            other => typed(vec![Token::SingleQuotedString(other.to_string())], &DataType::Float64),
        },
        DataType::Binary | DataType::LargeBinary | DataType::BinaryView => vec![Token::HexStringLiteral(text()?)],
        DataType::Duration(_) => {
            constant(&cast(value, &DataType::Interval(arrow::datatypes::IntervalUnit::MonthDayNano))?)?
        }
        _ if data_type.is_temporal() || data_type.is_decimal() => {
            typed(vec![Token::SingleQuotedString(text()?)], data_type)
        }
        DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
            let items = cast(value, &DataType::LargeList(item.clone()))?.as_list::<i64>().value(0);
            let items = (0..items.len()).map(|at| constant(&items.slice(at, 1))).try_collect()?;
            enclosed(vec![Token::LBracket], items, Token::RBracket)
        }
        _ => return Err(Error::unsupported(format!("a parameter cannot be a {}", sql_type(data_type)))),
    })
}

impl Script<'_> {
    /// Puts `values` in the places of the parameters. Each is an array of one.
    pub fn bind(&mut self, values: &[ArrayRef]) -> Result<()> {
        if let Some(position) = values.iter().position(|value| value.len() != 1) {
            return Err(Error::invalid(format!("parameter {} must be an array of one value", position + 1)));
        }
        let (mut tokens, mut unnumbered, mut last) = (vec![], 0, 0);
        for TokenWithSpan { token, span } in std::mem::take(&mut self.tokens) {
            let Token::Placeholder(name) = &token else {
                tokens.push(TokenWithSpan { token, span });
                continue;
            };
            unnumbered += usize::from(name == "?");
            let position = if name == "?" { Some(unnumbered) } else { name[1..].parse().ok() };
            let value = position.and_then(|position| values.get(position.checked_sub(1)?));
            let missing = || {
                let error = Error::invalid(format!("the parameter `{name}` has no value"));
                error.with_help(format!(
                    "parameters are $1, $2 and so on, or ?, and there are {}",
                    plural(values.len(), "value")
                ))
            };
            let own = value.ok_or_else(missing).and_then(constant).map_err(|error| error.at(self.bytes(span)))?;
            tokens.extend(own.into_iter().map(|token| TokenWithSpan { token, span }));
            last = last.max(position.unwrap_or(0));
        }
        self.tokens = tokens;
        if last < values.len() {
            let (wanted, given) = (plural(last, "parameter"), plural(values.len(), "value"));
            return Err(Error::invalid(format!("the text has {wanted}, but is given {given}")));
        }
        Ok(())
    }
}
