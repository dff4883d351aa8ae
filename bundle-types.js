// Makes the library's declarations into one file, with only what its exports refer to. That file is valid both as an ES
// module and as CommonJS, and asks little of a user's compiler settings.
import ts from 'typescript'

/** Returns the bundled text for the declaration file `entry`. */
export function bundleTypes(entry) {
  const program = ts.createProgram([entry], { module: ts.ModuleKind.NodeNext, noLib: true, types: [] })
  const checker = program.getTypeChecker()
  const [statements, imports, owners] = [new Set(), new Set(), new Map()]
  const include = (alias) => {
    const specifier = alias.declarations?.find(ts.isImportSpecifier)
    const from = specifier && ts.findAncestor(specifier, ts.isImportDeclaration).moduleSpecifier.text
    if (from && !from.startsWith('.')) return void imports.add(`import { ${specifier.getText()} } from '${from}';`)
    const symbol = alias.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(alias) : alias
    for (const declaration of symbol.declarations ?? []) {
      const statement = ts.isVariableDeclaration(declaration) ? declaration.parent.parent : declaration
      if (!statement.parent || !ts.isSourceFile(statement.parent)) continue
      if ((owners.get(alias.name) ?? symbol) !== symbol || alias.name !== symbol.name)
        throw new Error(`the library's types have two meanings or two names for ${alias.name}`)
      owners.set(alias.name, symbol)
      statements.add(statement)
    }
  }
  const visit = (node) => {
    if (ts.isImportTypeNode(node)) throw new Error(`give a name to the type ${node.getText()}, and import it`)
    const symbol = ts.isIdentifier(node) && checker.getSymbolAtLocation(node)
    if (symbol) include(symbol)
    ts.forEachChild(node, visit)
  }
  const exported = checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(entry)))
  exported.forEach(include)
  // The loop also visits the statements that it adds.
  for (const statement of statements) visit(statement)
  const textOf = (statement) => {
    const comment = statement.jsDoc?.at(-1)?.getText()
    return `${comment ? `${comment}\n` : ''}${statement.getText().replace(/^export /, '')}`
  }
  const names = exported.map(({ name }) => name).join(', ')
  return ['/// <reference types="node" />', ...imports, ...[...statements].map(textOf), `export { ${names} };\n`].join(
    '\n',
  )
}
