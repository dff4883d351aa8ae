// Compiles the WebAssembly source into a module that holds its bytes, so that neither building nor installing needs to.
import { readFileSync, writeFileSync } from 'node:fs'
import loadWabt from 'wabt'

const source = 'shared/model/gear-search.wat'
const { buffer } = (await loadWabt()).parseWat(source, readFileSync(source, 'utf8')).toBinary({})
writeFileSync(
  'shared/model/gear-search-wasm.ts',
  `// Generated from gear-search.wat by \`npm run generate\`. Do not edit.
export const gearSearchWasm =
  '${Buffer.from(buffer).toString('base64')}'
`,
)
