//! Attributes that put a thin wrapper around ordinary functions of the XDP program.
//!
//! The verifier follows every way through inlined code, but checks a *global* BPF function once, for any input. A call
//! costs about as much as a hundred instructions, so the tuned path inlines what the general path calls.

use proc_macro::TokenStream;
use proc_macro2::TokenStream as Tokens;
use quote::quote;
use syn::{FnArg, Ident, ItemFn, Pat, Type, parse_macro_input};

/// A function of `packet: &mut Packet<P>` and numbers: inlined on the tuned path, and global on the general one.
#[proc_macro_attribute]
pub fn stage(_: TokenStream, item: TokenStream) -> TokenStream {
    let function = parse_macro_input!(item as ItemFn);
    let names = parameters(&function).map(|(name, _)| name);
    on_general_path(&function, quote!(body(#(#names),*))).into()
}

/// A function of `packet: &mut Packet<General>` and numbers. A tuned packet that reaches it takes the general path.
#[proc_macro_attribute]
pub fn detour(_: TokenStream, item: TokenStream) -> TokenStream {
    let function = parse_macro_input!(item as ItemFn);
    on_general_path(&function, quote!(Err(crate::context::Stop::DECLINED))).into()
}

/// A function that is global on both paths. It takes at most five arguments and returns a `call::Returned`.
///
/// With `#[cold]` after it, callers are laid out for not calling it.
#[proc_macro_attribute]
pub fn subprogram(_: TokenStream, item: TokenStream) -> TokenStream {
    let function = parse_macro_input!(item as ItemFn);
    let ItemFn { attrs, vis, sig, .. } = &function;
    let (cold, attrs): (Vec<_>, Vec<_>) = attrs.iter().partition(|attribute| attribute.path().is_ident("cold"));
    let name = &sig.ident;
    let body = body(&function);
    let (names, types): (Vec<_>, Vec<_>) = parameters(&function).unzip();
    let raw_types = types.iter().map(|it| match it {
        Type::Reference(reference) => {
            let target = &reference.elem;
            quote!(*mut #target)
        }
        other => quote!(<#other as crate::call::Argument>::Raw),
    });

    quote! {
        #(#attrs)*
        #[inline(always)]
        #vis #sig {
            #body

            #(#cold)*
            // The loader mixes up functions of different sections, and a cold one would get its own.
            #[unsafe(link_section = ".text")]
            #[unsafe(no_mangle)]
            #[inline(never)]
            extern "C" fn #name(#(#names: #raw_types),*) -> u32 {
                #(let Some(#names) = <#types as crate::call::Argument>::receive(#names) else { return 0 };)*
                crate::call::Returned::encode(body(#(#names),*))
            }

            crate::call::Returned::decode(#name(#(crate::call::Argument::send(#names)),*))
        }
    }
    .into()
}

/// The wrapper that evaluates `on_tuned_path` there, and otherwise calls the function as a global one.
fn on_general_path(function: &ItemFn, on_tuned_path: Tokens) -> Tokens {
    let ItemFn { attrs, vis, sig, .. } = function;
    let name = &sig.ident;
    let body = body(function);
    let (names, types): (Vec<_>, Vec<_>) = parameters(function).skip(1).unzip();

    quote! {
        #(#attrs)*
        #[inline(always)]
        #vis fn #name<P: crate::context::Path>(
            packet: &mut crate::context::Packet<P> #(, #names: #types)*
        ) -> crate::context::Step {
            #body

            #[upf_ebpf_macros::subprogram]
            fn #name(
                frame: crate::wire::Frame,
                workspace: &mut crate::context::Workspace #(, #names: #types)*
            ) -> crate::context::Step {
                stage_body(&mut crate::context::Packet::resume(frame, workspace) #(, #names)*)
            }
            use body as stage_body;

            if P::IS_TUNED { #on_tuned_path } else { #name(packet.frame, packet.workspace() #(, #names)*) }
        }
    }
}

/// The function itself, under the name `body`.
fn body(function: &ItemFn) -> Tokens {
    let mut sig = function.sig.clone();
    sig.ident = Ident::new("body", proc_macro2::Span::call_site());
    let block = &function.block;
    quote!(#[inline(always)] #sig #block)
}

fn parameters(function: &ItemFn) -> impl Iterator<Item = (&Ident, &Type)> {
    function.sig.inputs.iter().map(|input| match input {
        FnArg::Typed(parameter) => match &*parameter.pat {
            Pat::Ident(name) => (&name.ident, &*parameter.ty),
            _ => panic!("each parameter must be a plain name"),
        },
        FnArg::Receiver(_) => panic!("a method cannot be a subprogram"),
    })
}
