//! A scenario file as a tree that remembers its lines, and errors that point at them.

use std::fmt;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::units::UnitError;

/// How many characters of a line an error quotes.
const QUOTE_LENGTH: usize = 100;

/// Why a scenario cannot run. It prints as the place and the cause, then the line, then the fix.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{place}{cause}\n{quote}{fix}")]
pub struct Error {
    /// The line, from 1. A fault of the whole file, or of an override, has none.
    pub line: Option<usize>,
    /// What is wrong.
    pub cause: String,
    /// What to do about it.
    pub fix: String,
    place: String,
    quote: String,
}

impl Error {
    /// Line 0 stands for no line.
    pub(super) fn new(line: usize, cause: impl Into<String>, fix: impl Into<String>) -> Error {
        Error {
            line: (line > 0).then_some(line),
            cause: cause.into(),
            fix: fix.into(),
            place: String::new(),
            quote: String::new(),
        }
    }

    /// Adds the file's name and the offending line.
    pub(super) fn within(mut self, file: &str, text: &str) -> Error {
        self.place = format!("{file}: ");
        if let Some(line) = self.line {
            self.place = format!("{file}, line {line}: ");
            let quoted = text.lines().nth(line - 1).unwrap_or_default().trim();
            let printable = quoted.chars().filter(|c| !c.is_control());
            let short: String = printable.take(QUOTE_LENGTH).collect();
            self.quote = format!("{line} | {short}\n");
        }
        self
    }
}

pub(super) type Result<T, E = Error> = std::result::Result<T, E>;

/// A value and the line on which it stands.
#[derive(Clone, Debug)]
pub(super) struct Node {
    pub line: usize,
    pub value: Value,
}

#[derive(Clone, Debug)]
pub(super) enum Value {
    /// Any single value. `4` and `"4"` are the same, and the key decides what it means.
    Text(String),
    List(Vec<Node>),
    /// Keys are [`normalized`].
    Table(Vec<(String, Node)>),
}

/// A key or keyword in lower case, with `_` for `-`.
pub(crate) fn normalized(word: &str) -> String {
    word.trim().to_lowercase().replace('-', "_")
}

impl Node {
    pub fn parse(text: &str) -> Result<Node> {
        let breaks: Vec<usize> = text.match_indices('\n').map(|(offset, _)| offset).collect();
        let line_at = |offset: usize| 1 + breaks.partition_point(|&end| end < offset);
        let document = DeTable::parse(text).map_err(|error| {
            let line = error.span().map_or(0, |span| line_at(span.start));
            let quoted = text.lines().nth(line.saturating_sub(1)).unwrap_or_default();
            let cause = error.message().lines().next().unwrap_or_default();
            let fix = syntax_fix(cause, quoted);
            Error::new(line, format!("not valid TOML: {cause}"), fix)
        })?;
        let value = Node::table(document.get_ref(), &line_at);
        Ok(Node { line: 0, value })
    }

    fn table(table: &DeTable<'_>, line_at: &impl Fn(usize) -> usize) -> Value {
        let entries = table.iter();
        let entries =
            entries.map(|(key, value)| (normalized(key.get_ref()), Node::from(value, line_at)));
        Value::Table(entries.collect())
    }

    fn from(source: &Spanned<DeValue<'_>>, line_at: &impl Fn(usize) -> usize) -> Node {
        let value = match source.get_ref() {
            DeValue::String(text) => Value::Text(text.trim().into()),
            DeValue::Integer(number) => Value::Text(number.to_string()),
            DeValue::Float(number) => Value::Text(number.to_string()),
            DeValue::Boolean(truth) => Value::Text(truth.to_string()),
            DeValue::Datetime(time) => Value::Text(time.to_string()),
            DeValue::Array(items) => {
                Value::List(items.iter().map(|item| Node::from(item, line_at)).collect())
            }
            DeValue::Table(table) => Node::table(table, line_at),
        };
        let line = line_at(source.span().start);
        Node { line, value }
    }

    /// An error at this value's line.
    pub fn error(&self, cause: impl Into<String>, fix: impl Into<String>) -> Error {
        Error::new(self.line, cause, fix)
    }

    pub fn get(&self, key: &str) -> Option<&Node> {
        let Value::Table(entries) = &self.value else {
            return None;
        };
        let (_, node) = entries.iter().find(|(name, _)| name == key)?;
        Some(node)
    }

    /// The items of a list. Anything else is a list of one, so that `[flow]` works as `[[flow]]`.
    pub fn items(&self) -> &[Node] {
        match &self.value {
            Value::List(items) => items,
            _ => std::slice::from_ref(self),
        }
    }

    /// The entries of a table and of the tables inside it, with dotted keys: `a.b` and `"a.b"` mean
    /// the same.
    pub fn flattened(&self, what: &str) -> Result<Vec<(String, &Node)>> {
        let mut flat = Vec::new();
        for (key, node) in self.entries(what)? {
            if let Value::Table(_) = node.value {
                let inner = node.flattened(what)?.into_iter();
                flat.extend(inner.map(|(rest, leaf)| (format!("{key}.{rest}"), leaf)));
            } else {
                flat.push((key.clone(), node));
            }
        }
        Ok(flat)
    }

    fn entries(&self, what: &str) -> Result<&[(String, Node)]> {
        match &self.value {
            Value::Table(entries) => Ok(entries),
            _ => Err(self.error(
                format!("{what} must be one table of keys"),
                format!("write {what} on a line of its own, with its keys below"),
            )),
        }
    }

    pub fn text(&self, key: &str) -> Result<&str> {
        match &self.value {
            Value::Text(text) => Ok(text),
            _ => Err(self.error(
                format!("`{key}` takes a single value"),
                "to try several values, list them under [sweep], as in \"link.rtt\" = [\"20ms\", \"40ms\"]",
            )),
        }
    }
}

/// The value as it labels a point of a sweep.
impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts: Vec<String> = match &self.value {
            Value::Text(text) => return f.write_str(text),
            Value::List(items) => items.iter().map(Node::to_string).collect(),
            Value::Table(entries) => entries.iter().map(|(k, v)| format!("{k}={v}")).collect(),
        };
        write!(f, "[{}]", parts.join(", "))
    }
}

fn syntax_fix(cause: &str, line: &str) -> String {
    let setting = line.split('#').next().and_then(|code| code.split_once('='));
    match setting.map(|(key, value)| (key.trim(), value.trim())) {
        _ if cause.contains("duplicate") => {
            "give each key once; start each flow with [[flow]], in double brackets".into()
        }
        _ if line.contains(['“', '”', '‘', '’']) => "use straight quotes: \"".into(),
        _ if line.trim_start().starts_with("```") => "remove the ``` lines of Markdown".into(),
        Some((key, value)) if !value.is_empty() && !value.contains(['"', '\'', '[', '{']) => {
            format!("put the value in quotes: {key} = {value:?}")
        }
        _ => "a line is `key = \"value\"`, a heading such as [link], or a # comment".into(),
    }
}

/// The known word of which `word` may be a misspelling.
pub(super) fn nearest<'a>(word: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let scored = known.map(|other| (strsim::jaro_winkler(word, other), other));
    let (likeness, best) = scored.max_by(|a, b| a.0.total_cmp(&b.0))?;
    (likeness > 0.75).then_some(best)
}

/// The fix for a word that is not one of `known`.
pub(crate) fn suggestion(word: &str, known: &[&str]) -> String {
    let list = known.join(", ");
    match nearest(word, known.iter().copied()) {
        Some(nearest) => format!("did you mean `{nearest}`? The choices are: {list}"),
        None => format!("the choices are: {list}"),
    }
}

/// A table whose keys are all known.
pub(super) struct Fields<'a> {
    node: &'a Node,
    what: &'static str,
}

impl<'a> Fields<'a> {
    pub fn new(node: &'a Node, what: &'static str, known: &[&str]) -> Result<Fields<'a>> {
        let entries = node.entries(what)?;
        for (index, (key, value)) in entries.iter().enumerate() {
            if !known.contains(&key.as_str()) {
                let cause = format!("{what} has no key `{}`", key.escape_debug());
                let fix = match super::read::table_of(key) {
                    Some(home) => format!("`{key}` belongs {home}"),
                    None => suggestion(key, known),
                };
                return Err(value.error(cause, fix));
            }
            if entries[..index].iter().any(|(earlier, _)| earlier == key) {
                return Err(value.error(format!("`{key}` is given twice"), "keep one"));
            }
        }
        Ok(Fields { node, what })
    }

    pub fn node(&self, key: &str) -> Option<&'a Node> {
        self.node.get(key)
    }

    /// The tables listed under `key`, if any.
    pub fn list(&self, key: &str) -> &'a [Node] {
        self.node(key).map_or(&[], Node::items)
    }

    pub fn get<T>(&self, key: &str, read: impl Reader<T>) -> Result<Option<T>> {
        let Some(node) = self.node(key) else {
            return Ok(None);
        };
        let located = |error: UnitError| node.error(format!("{key}: {}", error.cause), error.fix);
        read(node.text(key)?).map(Some).map_err(located)
    }

    /// The key's value, or the type's default if the key is absent.
    pub fn or_default<T: Default>(&self, key: &str, read: impl Reader<T>) -> Result<T> {
        Ok(self.get(key, read)?.unwrap_or_default())
    }

    /// Replaces `target` if the key is there.
    pub fn update<T>(&self, key: &str, target: &mut T, read: impl Reader<T>) -> Result<()> {
        if let Some(value) = self.get(key, read)? {
            *target = value;
        }
        Ok(())
    }

    pub fn require<T>(&self, key: &str, example: &str, read: impl Reader<T>) -> Result<T> {
        self.get(key, read)?.ok_or_else(|| {
            let cause = format!("{} has no `{key}`", self.what);
            self.error(key, cause, format!("add a line such as: {key} = {example}"))
        })
    }

    /// An error at the key's line, or at the table's if the key is absent.
    pub fn error(&self, key: &str, cause: impl Into<String>, fix: impl Into<String>) -> Error {
        self.node(key).unwrap_or(self.node).error(cause, fix)
    }

    /// The first of `keys` that is there.
    pub fn first_of<'k>(&self, keys: &[&'k str]) -> Option<&'k str> {
        keys.iter().copied().find(|key| self.node(key).is_some())
    }

    /// Refuses keys that would have no effect without the key `needed`, which `name` describes.
    pub fn only_with(&self, keys: &[&str], needed: &str, name: &str) -> Result<()> {
        let Some(key) = self.first_of(keys).filter(|_| self.node(needed).is_none()) else {
            return Ok(());
        };
        let fix = format!("add {name}, or remove it");
        Err(self.error(key, format!("`{key}` has no effect here"), fix))
    }
}

/// Reads one value from its text.
pub(super) trait Reader<T>: FnOnce(&str) -> Result<T, UnitError> {}
impl<T, F: FnOnce(&str) -> Result<T, UnitError>> Reader<T> for F {}
