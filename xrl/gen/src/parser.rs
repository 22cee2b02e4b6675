//! Turns tokens into a specification. Semicolons are optional, as they were before XORP 1.8.

use std::path::PathBuf;

use crate::lexer::Token;
use crate::model::{Field, Interface, Method, PUBLIC, SCALARS, Specification, Target, Type};
use crate::rust::names;
use crate::{Error, Place};

/// The runtime's limit on lists within lists.
const LIST_DEPTH: usize = 8;

struct Parser<'a> {
    rest: &'a [Token],
    /// Where the last token taken stands.
    place: &'a Place,
}

pub(crate) fn parse(tokens: &[Token], files: Vec<PathBuf>) -> Result<Specification, Error> {
    let mut specification = Specification { files, ..Specification::default() };
    let Some(first) = tokens.first() else { return Ok(specification) };
    let mut parser = Parser { rest: tokens, place: &first.place };
    while let Some(token) = parser.rest.first() {
        if parser.accept("interface") {
            let interface = parser.interface(token)?;
            let earlier = specification.interfaces.iter().map(|interface| &*interface.name);
            unique(&interface.name, earlier, names::module, &token.place)?;
            specification.interfaces.push(interface);
        } else if parser.accept("target") {
            let target = parser.target(token, &specification.interfaces)?;
            let earlier = specification.targets.iter().map(|target| &*target.name);
            unique(&target.name, earlier, names::value, &token.place)?;
            specification.targets.push(target);
        } else if !parser.accept(";") {
            return Err(parser.expected("\"interface\" or \"target\""));
        }
    }
    Ok(specification)
}

/// Refuses a name that is taken, or that would be in Rust.
fn unique<'a>(
    name: &str,
    mut earlier: impl Iterator<Item = &'a str>,
    in_rust: fn(&str) -> proc_macro2::Ident,
    place: &Place,
) -> Result<(), Error> {
    match earlier.find(|earlier| in_rust(earlier) == in_rust(name)) {
        Some(earlier) if earlier == name => {
            Err(place.error(format_args!("{name} is declared twice")))
        }
        Some(earlier) => {
            Err(place.error(format_args!("{name} and {earlier} are one name in Rust")))
        }
        None => Ok(()),
    }
}

/// A comment without the [`PUBLIC`] that ends it, and whether one does.
fn without_tag(doc: &[String]) -> (Vec<String>, bool) {
    let text = doc.join("\n");
    let rest = text.strip_suffix(PUBLIC).map(str::trim_end);
    (rest.unwrap_or(&text).lines().map(str::to_owned).collect(), rest.is_some())
}

impl<'a> Parser<'a> {
    fn peek(&self, ahead: usize) -> &'a str {
        self.rest.get(ahead).map_or("", |token| &token.text)
    }

    fn take_if(&mut self, wanted: impl Fn(&str) -> bool) -> Option<&'a Token> {
        let (token, rest) = self.rest.split_first().filter(|(token, _)| wanted(&token.text))?;
        (self.rest, self.place) = (rest, &token.place);
        Some(token)
    }

    fn accept(&mut self, text: &str) -> bool {
        self.take_if(|found| found == text).is_some()
    }

    fn expected(&self, what: &str) -> Error {
        match self.rest.first() {
            Some(token) => {
                token.place.error(format_args!("expected {what}, found {:?}", token.text))
            }
            None => self.place.error(format_args!("expected {what}, found the end of the file")),
        }
    }

    fn expect(&mut self, text: &str) -> Result<(), Error> {
        if self.accept(text) { Ok(()) } else { Err(self.expected(&format!("{text:?}"))) }
    }

    fn name(&mut self, what: &str) -> Result<&'a Token, Error> {
        let is_name =
            |text: &str| text.starts_with(|c: char| c.is_ascii_alphabetic()) && !text.contains('.');
        self.take_if(is_name).ok_or_else(|| self.expected(what))
    }

    fn versioned_name(&mut self) -> Result<String, Error> {
        let name = &self.name("an interface name")?.text;
        self.expect("/")?;
        let version = self.take_if(|text| text.split('.').all(|part| part.parse::<u32>().is_ok()));
        Ok(format!(
            "{name}/{}",
            version.ok_or_else(|| self.expected("a version such as 0.1"))?.text
        ))
    }

    fn interface(&mut self, keyword: &Token) -> Result<Interface, Error> {
        let name = self.versioned_name()?;
        self.expect("{")?;
        let (mut methods, (doc, are_public)) = (Vec::<Method>::new(), without_tag(&keyword.doc));
        while !self.accept("}") {
            let name = self.name("a method name or \"}\"")?;
            let args = self.fields_after("?")?;
            let results = self.fields_after("->")?;
            while self.accept(";") {}
            // One of XORP's files repeats a method word for word.
            if methods.iter().any(|other| {
                (&other.name, &other.args, &other.results) == (&name.text, &args, &results)
            }) {
                continue;
            }
            let earlier = methods.iter().map(|method| &*method.name);
            unique(&name.text, earlier, |name| names::record(name, ""), &name.place)?;
            let (doc, is_public) = without_tag(&name.doc);
            let is_public = is_public || are_public;
            methods.push(Method { name: name.text.clone(), doc, args, results, is_public });
        }
        Ok(Interface { name, doc, methods, place: keyword.place.clone() })
    }

    fn fields_after(&mut self, mark: &str) -> Result<Vec<Field>, Error> {
        let mut fields = Vec::<Field>::new();
        let mut more = self.accept(mark) && !matches!(self.peek(0), "->" | ";" | "}");
        while more {
            let name = self.name("an argument name")?;
            unique(&name.text, fields.iter().map(|field| &*field.name), names::value, &name.place)?;
            self.expect(":")?;
            fields.push(Field { name: name.text.clone(), kind: self.kind(0)? });
            // White space alone also separates atoms.
            more = self.accept("&") || self.peek(1) == ":";
        }
        Ok(fields)
    }

    fn kind(&mut self, depth: usize) -> Result<Type, Error> {
        if let Some(scalar) = SCALARS.into_iter().find(|scalar| self.accept(scalar)) {
            return Ok(Type::Scalar(scalar));
        }
        if !self.accept("list") {
            return Err(self.expected(&format!("a type ({} or list)", SCALARS.join(", "))));
        }
        if depth >= LIST_DEPTH {
            return Err(self.place.error(format_args!("lists nest {LIST_DEPTH} deep at most")));
        }
        if !self.accept("<") {
            return Ok(Type::List(None));
        }
        let element = self.kind(depth + 1)?;
        self.expect(">")?;
        Ok(Type::List(Some(Box::new(element))))
    }

    fn target(&mut self, keyword: &Token, interfaces: &[Interface]) -> Result<Target, Error> {
        let name = self.name("a target name")?.text.clone();
        self.expect("implements")?;
        let mut implements = Vec::new();
        loop {
            let wanted = self.versioned_name()?;
            let index = interfaces.iter().position(|interface| interface.name == wanted);
            let index = index.ok_or_else(|| {
                self.place.error(format_args!("{wanted} is not declared; #include its .xif file"))
            })?;
            if implements.contains(&index) {
                return Err(self.place.error(format_args!("{wanted} is listed twice")));
            }
            implements.push(index);
            // An `#ifdef` around the last interface can leave a comma behind.
            if !self.accept(",") || self.peek(1) != "/" {
                return Ok(Target { name, doc: keyword.doc.clone(), implements });
            }
        }
    }
}
