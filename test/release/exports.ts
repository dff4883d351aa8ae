/** What the package exports, at run time and in its type declarations. */
import { join } from 'node:path'
import { test } from 'node:test'
import ts from 'typescript'
import { checkout } from './support/build.ts'
import { assertNothingLost } from './support/surface.ts'
import { forEachRelease } from './support/versions.ts'

function describeValues({ manifest, library }) {
  return [
    ...Object.keys(manifest.bin).map((name) => `command ${name}`),
    ...Object.keys(manifest.exports).map((path) => `entry ${path}`),
    ...Object.entries(library).map(([name, value]) => `${name}: ${typeof value}`),
  ]
}

/** Each exported name in the declarations, and the fields and alternatives of its type, to any depth. */
function describeTypes({ directory, manifest }) {
  const entry = join(directory, manifest.exports['.'].types)
  const program = ts.createProgram([entry], {
    strict: true,
    module: ts.ModuleKind.NodeNext,
    types: ['node'],
    typeRoots: [join(checkout, 'node_modules/@types')],
  })
  const checker = program.getTypeChecker()
  const isOwn = (symbol) => symbol.declarations?.some((node) => !node.getSourceFile().fileName.includes('node_modules'))

  function* describeType(path, type, parents = []) {
    if (parents.includes(type)) return
    const below = (suffix, inner) => describeType(path + suffix, inner, [...parents, type])
    if (type.isUnion()) for (const one of type.types) yield* below('', one)
    else if (checker.isArrayType(type)) yield* below('[]', checker.getTypeArguments(type)[0])
    else if (!(type.flags & ts.TypeFlags.StructuredType)) yield `${path}: ${checker.typeToString(type)}`
    else {
      yield `${path}: object`
      for (const field of type.getProperties().filter(isOwn))
        yield* below(`.${field.name}`, checker.getNonNullableType(checker.getTypeOfSymbol(field)))
    }
  }

  return checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(entry))).flatMap((exported) => {
    const symbol = exported.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(exported) : exported
    const isType = symbol.flags & ts.SymbolFlags.Type
    return [exported.name, ...(isType ? describeType(exported.name, checker.getDeclaredTypeOfSymbol(symbol)) : [])]
  })
}

forEachRelease((old) => {
  test('the package still exports every entry point, function and class', () =>
    assertNothingLost(old, describeValues, 'get: function'))

  test('the library still declares every type, with all its fields', () =>
    assertNothingLost(old, describeTypes, 'Fetched.peers[].bytes: number'))
})
