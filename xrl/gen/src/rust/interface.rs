//! One interface as Rust: its client, its handler trait, and the dispatcher between them.

use proc_macro2::{Ident, TokenStream};
use quote::quote;

use super::{doc, names};
use crate::model::{Field, Interface, Method, Type};

/// A method with more arguments than this takes them as a struct, so that they are named.
const POSITIONAL_ARGS: usize = 4;

pub(super) fn module(interface: &Interface) -> TokenStream {
    let (module, doc) = (names::module(&interface.name), doc(&interface.doc));
    let paths =
        interface.methods.iter().map(|method| format!("{}/{}", interface.name, method.name));
    let paths: Vec<String> = paths.collect();
    let public = paths.iter().zip(&interface.methods).filter(|(_, method)| method.is_public);
    let public = public.map(|(path, _)| path);
    let stubs: Vec<Stub<'_>> = interface.methods.iter().map(Stub::new).collect();
    let records = stubs.iter().map(Stub::records);
    let calls = stubs.iter().zip(&paths).map(|(stub, path)| stub.call(path));
    let handlers = stubs.iter().map(Stub::handler);
    let answers = stubs.iter().map(Stub::answer);
    let indexes = 0..stubs.len();
    quote! {
        #doc
        #[allow(dead_code, unused_variables, clippy::all, clippy::pedantic, reason = "generated")]
        pub mod #module {
            pub const METHODS: &[&str] = &[#(#paths),*];
            /// Those that any local user may call.
            pub const PUBLIC: &[&str] = &[#(#public),*];

            #(#records)*

            /// Calls this interface on one target.
            #[derive(Clone)]
            pub struct Client(pub ::xrl::Channel);

            impl Client {
                /// `target` is a class or instance name.
                pub fn new(router: &::xrl::Router, target: &str) -> Self {
                    Self(router.channel(target))
                }

                #(#calls)*
            }

            /// What a target must implement to offer this interface.
            pub trait Handler {
                #(#handlers)*
            }

            /// Gives a call on this interface to its handler.
            pub fn dispatch(__target: &mut impl Handler, __call: ::xrl::Call<'_>) {
                match __call.method {
                    #(#indexes => #answers,)*
                    _ => __call.refuse(&::xrl::Error::new(::xrl::ErrorCode::NoSuchMethod, "")),
                }
            }
        }
    }
}

/// Arguments borrow their text from the caller or the frame; results own theirs.
fn rust_type(kind: &Type, lifetime: Option<&TokenStream>) -> TokenStream {
    match (kind, lifetime) {
        (Type::List(None), _) => quote!(Vec<::xrl::Value>),
        (Type::List(Some(element)), _) => {
            let element = rust_type(element, lifetime);
            quote!(Vec<#element>)
        }
        (Type::Scalar("txt"), Some(lifetime)) => quote!(&#lifetime str),
        (Type::Scalar("txt"), None) => quote!(String),
        (Type::Scalar("binary"), Some(lifetime)) => quote!(&#lifetime [u8]),
        (Type::Scalar("binary"), None) => quote!(Vec<u8>),
        (Type::Scalar("fp64"), _) => quote!(f64),
        (Type::Scalar("mac"), _) => quote!(::xrl::Mac),
        (Type::Scalar("ipv4"), _) => quote!(::std::net::Ipv4Addr),
        (Type::Scalar("ipv6"), _) => quote!(::std::net::Ipv6Addr),
        (Type::Scalar("ipv4net"), _) => quote!(::xrl::Ipv4Net),
        (Type::Scalar("ipv6net"), _) => quote!(::xrl::Ipv6Net),
        (Type::Scalar(primitive), _) => {
            let primitive = quote::format_ident!("{primitive}");
            quote!(#primitive)
        }
    }
}

fn borrows(kind: &Type) -> bool {
    match kind {
        Type::Scalar(name) => matches!(*name, "txt" | "binary"),
        Type::List(element) => element.as_deref().is_some_and(borrows),
    }
}

/// Arguments or results, as the pieces of code that handle them.
struct Fields<'a> {
    declared: &'a [Field],
    idents: Vec<Ident>,
    /// The struct that holds them, if there is one.
    record: Option<Ident>,
}

impl<'a> Fields<'a> {
    fn new(fields: &'a [Field], record: Option<Ident>) -> Self {
        Self {
            declared: fields,
            idents: fields.iter().map(|field| names::value(&field.name)).collect(),
            record,
        }
    }

    fn types(&self, lifetime: Option<&TokenStream>) -> Vec<TokenStream> {
        self.declared.iter().map(|field| rust_type(&field.kind, lifetime)).collect()
    }

    /// Reads each field from `__in` into a variable of its name.
    fn read(&self) -> TokenStream {
        let (idents, names) = (&self.idents, self.declared.iter().map(|field| &field.name));
        quote! { #(let #idents = __in.take(#names)?;)* }
    }

    /// Writes each field from a variable of its name to `__out`.
    fn write(&self) -> TokenStream {
        let (idents, names) = (&self.idents, self.declared.iter().map(|field| &field.name));
        quote! { #(__out.put(#names, &#idents);)* }
    }

    /// The variables as an expression or pattern: a struct, or else a comma-separated list.
    fn packed(&self) -> TokenStream {
        let idents = &self.idents;
        let list = quote!(#(#idents),*);
        self.record.as_ref().map_or(list.clone(), |record| quote!(#record { #list }))
    }
}

struct Stub<'a> {
    method: &'a Method,
    name: Ident,
    args: Fields<'a>,
    results: Fields<'a>,
}

impl<'a> Stub<'a> {
    fn new(method: &'a Method) -> Self {
        let record = |wanted: bool, suffix| wanted.then(|| names::record(&method.name, suffix));
        Self {
            method,
            name: names::value(&method.name),
            args: Fields::new(&method.args, record(method.args.len() > POSITIONAL_ARGS, "Args")),
            results: Fields::new(&method.results, record(method.results.len() > 1, "Results")),
        }
    }

    fn args_borrow(&self) -> bool {
        self.method.args.iter().any(|field| borrows(&field.kind))
    }

    fn records(&self) -> TokenStream {
        let define = |fields: &Fields<'_>, what, lifetime: Option<TokenStream>| {
            let (record, idents) = (fields.record.as_ref()?, &fields.idents);
            let types = fields.types(lifetime.as_ref());
            let doc = format!(" The {what} of [`Client::{}`].", self.name);
            let has_address = |field: &Field| matches!(field.kind, Type::Scalar("ipv4" | "ipv6"));
            let default = (!fields.declared.iter().any(has_address)).then(|| quote!(Default));
            Some(quote! {
                #[doc = #doc]
                #[derive(Clone, Debug, PartialEq, #default)]
                pub struct #record<#lifetime> { #(pub #idents: #types),* }
            })
        };
        let args = define(&self.args, "arguments", self.args_borrow().then(|| quote!('a)));
        let results = define(&self.results, "results", None);
        quote!(#args #results)
    }

    fn parameters(&self) -> TokenStream {
        let (idents, types) = (&self.args.idents, self.args.types(Some(&quote!())));
        match &self.args.record {
            Some(record) if self.args_borrow() => quote!(args: #record<'_>),
            Some(record) => quote!(args: #record),
            None => quote!(#(#idents: #types),*),
        }
    }

    fn result_type(&self) -> TokenStream {
        match (&self.results.record, self.results.types(None).first()) {
            (Some(record), _) => quote!(#record),
            (None, Some(only)) => only.clone(),
            (None, None) => quote!(()),
        }
    }

    fn result_value(&self) -> TokenStream {
        if self.method.results.is_empty() { quote!(()) } else { self.results.packed() }
    }

    fn call(&self, path: &str) -> TokenStream {
        let (doc, name, parameters) = (doc(&self.method.doc), &self.name, self.parameters());
        let (packed, write) = (self.args.packed(), self.args.write());
        let unpack = self.args.record.as_ref().map(|_| quote!(let #packed = args;));
        let (result_type, read, value) =
            (self.result_type(), self.results.read(), self.result_value());
        quote! {
            #doc
            #[inline]
            pub fn #name(&self, #parameters) -> ::xrl::Pending<#result_type> {
                #unpack
                self.0.call(#path, |__out| { #write }, |__in| { #read Ok(#value) })
            }
        }
    }

    fn handler(&self) -> TokenStream {
        let (doc, name) = (doc(&self.method.doc), &self.name);
        let (parameters, result_type) = (self.parameters(), self.result_type());
        quote! {
            #doc
            fn #name(&mut self, #parameters) -> ::xrl::Reply<#result_type>;
        }
    }

    fn answer(&self) -> TokenStream {
        let (name, read, packed) = (&self.name, self.args.read(), self.args.packed());
        let (value, write) = (self.result_value(), self.results.write());
        quote! {
            __call.answer(
                |__in| {
                    #read
                    __in.finish()?;
                    Ok(Handler::#name(__target, #packed))
                },
                |#value, __out| { #write },
            )
        }
    }
}
