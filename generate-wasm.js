// Compiles each WebAssembly source into a module that holds its bytes, so that neither building nor installing needs to.
import { readFileSync, writeFileSync } from 'node:fs'
import loadWabt from 'wabt'

const wabt = await loadWabt()
for (const [name, constant] of Object.entries({ 'gear-search': 'gearSearchWasm', 'crc-fold': 'crcFoldWasm' })) {
  const source = `shared/model/${name}.wat`
  const { buffer } = wabt.parseWat(source, readFileSync(source, 'utf8')).toBinary({})
  writeFileSync(
    `shared/model/${name}-wasm.ts`,
    `// Generated from ${name}.wat by \`npm run generate\`. Do not edit.
export const ${constant} =
  '${Buffer.from(buffer).toString('base64')}'
`,
  )
}
