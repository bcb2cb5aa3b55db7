//! Macros, as in C.

use std::collections::HashMap;
use std::rc::Rc;

use tenrel_plan::{Result, plural};

use super::lexer::{self, Class, Token};
use super::preprocess::macro_name;
use crate::Sources;
use crate::source::Span;

const MAX_DEPTH: usize = 256;
const MAX_TOKENS: usize = 2_000_000;

#[derive(Default)]
pub struct Macros {
    table: HashMap<String, Rc<Macro>>,
    /// Those whose expansions are being read.
    active: Vec<Rc<Macro>>,
    argument_depth: usize,
    tokens_made: usize,
}

struct Macro {
    parameters: Option<Vec<String>>,
    is_variadic: bool,
    body: Vec<Token>,
}

/// What remains to be read, last first. `None` is the end of an expansion.
type Pending = Vec<Option<Token>>;

impl Macros {
    pub fn is_defined(&self, name: &str) -> bool {
        self.table.contains_key(name)
    }

    pub fn undefine(&mut self, name: &str) {
        self.table.remove(name);
    }

    pub fn define(&mut self, sources: &Sources, line: &[Token], span: Span) -> Result<()> {
        let name = macro_name(sources, line, span)?;
        let text = |token: &Token| sources.text(token.spelling);
        let (mut body, mut parameters, mut is_variadic) = (&line[1..], None, false);
        if body.first().is_some_and(|open| text(open) == "(" && !open.follows_space) {
            let malformed = || span.syntax(format!("the parameters of the macro `{name}` are malformed"));
            let close = body.iter().position(|token| text(token) == ")").ok_or_else(malformed)?;
            let names = parameters.insert(vec![]);
            for parameter in body[1..close].split(|token| text(token) == ",").filter(|_| close > 1) {
                match parameter {
                    [word] if word.class == Class::Word && !is_variadic => names.push(text(word).to_owned()),
                    [dots] if text(dots) == "..." && !is_variadic => {
                        is_variadic = true;
                        names.push("__VA_ARGS__".into());
                    }
                    _ => return Err(malformed()),
                }
            }
            body = &body[close + 1..];
        }
        self.table.insert(name.into(), Rc::new(Macro { parameters, is_variadic, body: body.to_vec() }));
        Ok(())
    }

    pub fn expand(&mut self, sources: &mut Sources, input: &[Token], output: &mut Vec<Token>) -> Result<()> {
        let mut pending: Pending = input.iter().rev().copied().map(Some).collect();
        while let Some(token) = self.next(&mut pending) {
            let is_name = token.class == Class::Word && !token.is_final;
            let Some(called) = is_name.then(|| self.table.get(sources.text(token.spelling))).flatten().cloned() else {
                output.push(if is_name { predefined(sources, token)? } else { token });
                continue;
            };
            let is_final = self.active.iter().any(|active| Rc::ptr_eq(active, &called));
            let opens = || pending.iter().rev().flatten().next().is_some_and(|next| sources.text(next.spelling) == "(");
            if is_final || called.parameters.is_some() && !opens() {
                output.push(Token { is_final, ..token });
                continue;
            }
            if self.active.len() + self.argument_depth >= MAX_DEPTH {
                return Err(token.span.limit(format!("macros pass the limit of {MAX_DEPTH} inside each other")));
            }
            let (arguments, span) = self.arguments(sources, &called, token, &mut pending)?;
            let mut expansion = self.substitute(sources, &called, &arguments, span)?;
            if let Some(first) = expansion.first_mut() {
                first.follows_space = token.follows_space;
            }
            self.active.push(called);
            pending.push(None);
            pending.extend(expansion.into_iter().rev().map(Some));
        }
        Ok(())
    }

    fn next(&mut self, pending: &mut Pending) -> Option<Token> {
        loop {
            match pending.pop()? {
                Some(token) => return Some(token),
                None => self.active.pop(),
            };
        }
    }

    /// Also gives the span of the whole call.
    fn arguments(
        &mut self,
        sources: &Sources,
        called: &Macro,
        name: Token,
        pending: &mut Pending,
    ) -> Result<(Vec<Vec<Token>>, Span)> {
        let Some(parameters) = &called.parameters else { return Ok((vec![], name.span)) };
        let (mut arguments, mut current, mut depth) = (vec![], vec![], 0);
        self.next(pending);
        let span = loop {
            let token = self.next(pending).ok_or_else(|| name.span.syntax("this call of a macro is never closed"))?;
            self.count(1, name.span)?;
            let takes_rest = called.is_variadic && arguments.len() + 1 == parameters.len();
            match sources.text(token.spelling) {
                ")" if depth == 0 => break name.span.to(token.span),
                "," if depth == 0 && !takes_rest => arguments.push(std::mem::take(&mut current)),
                text => {
                    depth += i32::from(text == "(") - i32::from(text == ")");
                    current.push(token);
                }
            }
        };
        if !(parameters.is_empty() && current.is_empty()) {
            arguments.push(current);
        }
        if called.is_variadic && arguments.len() + 1 == parameters.len() {
            arguments.push(vec![]);
        }
        if arguments.len() != parameters.len() {
            let (name, wanted) = (sources.text(name.spelling), plural(parameters.len(), "argument"));
            return Err(span.syntax(format!("the macro `{name}` takes {wanted}, not {}", arguments.len())));
        }
        Ok((arguments, span))
    }

    fn substitute(
        &mut self,
        sources: &mut Sources,
        called: &Macro,
        arguments: &[Vec<Token>],
        span: Span,
    ) -> Result<Vec<Token>> {
        let (mut result, mut body) = (Vec::<Token>::new(), called.body.iter().peekable());
        let (mut pastes, mut left_is_empty) = (false, true);
        while let Some(token) = body.next() {
            let argument = |token: &Token| {
                let position = called.parameters.iter().flatten().position(|name| name == sources.text(token.spelling));
                position.map(|position| &arguments[position])
            };
            let next = body.peek().copied();
            let is_pasted = pastes || next.is_some_and(|next| sources.text(next.spelling) == "##");
            let mut piece = vec![];
            match (sources.text(token.spelling), argument(token), next.and_then(argument)) {
                ("##", ..) => {
                    pastes = true;
                    continue;
                }
                ("#", _, Some(quoted)) => {
                    body.next();
                    piece.push(string(sources, &spell(sources, quoted), span)?);
                }
                (_, Some(argument), _) if is_pasted => piece.clone_from(argument),
                (_, Some(argument), _) => {
                    self.argument_depth += 1;
                    self.expand(sources, argument, &mut piece)?;
                    self.argument_depth -= 1;
                }
                _ => piece.push(Token { span, ..*token }),
            }
            self.count(piece.len() + 1, span)?;
            if let Some(first) = piece.first_mut() {
                first.follows_space = token.follows_space;
            }
            if let Some(left) = result.pop_if(|_| pastes && !left_is_empty && !piece.is_empty()) {
                let joined = [left, piece[0]].map(|part| sources.text(part.spelling)).concat();
                let extent = sources.append(&joined).map_err(|error| error.at(span.range()))?;
                let made = lexer::tokens(sources, extent).map_err(|error| span.syntax(error.message))?;
                let placed = |made| Token { span, starts_line: false, follows_space: left.follows_space, ..made };
                piece.splice(..1, made.into_iter().map(placed));
            }
            left_is_empty = piece.is_empty() && (left_is_empty || !pastes);
            pastes = false;
            result.extend(piece);
        }
        Ok(result)
    }

    fn count(&mut self, tokens: usize, span: Span) -> Result<()> {
        self.tokens_made += tokens;
        if self.tokens_made > MAX_TOKENS {
            return Err(span.limit(format!("macros pass the limit of {MAX_TOKENS} tokens")));
        }
        Ok(())
    }
}

fn spell(sources: &Sources, tokens: &[Token]) -> String {
    let spaced =
        tokens.iter().flat_map(|token| [if token.follows_space { " " } else { "" }, sources.text(token.spelling)]);
    spaced.skip(1).collect()
}

fn string(sources: &mut Sources, text: &str, span: Span) -> Result<Token> {
    let quoted = format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""));
    Ok(Token { span, ..Token::new(Class::String, sources.append(&quoted).map_err(|error| error.at(span.range()))?) })
}

/// The value of `__FILE__` or `__LINE__`, or any other word as it is.
fn predefined(sources: &mut Sources, word: Token) -> Result<Token> {
    let place = || sources.locate(word.span.range());
    match sources.text(word.spelling) {
        "__FILE__" => {
            let path = place().and_then(|place| place.path).map(|path| path.display().to_string());
            string(sources, &path.unwrap_or_default(), word.span)
        }
        "__LINE__" => {
            let line = place().map_or(0, |place| place.line).to_string();
            Ok(Token { class: Class::Number, spelling: sources.append(&line)?, ..word })
        }
        _ => Ok(word),
    }
}
