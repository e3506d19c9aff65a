import { EventEmitter } from 'node:events'
import { readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { dirname, join } from 'node:path'

const require = createRequire(import.meta.url)

/** The members that a package's declaration file gives these classes and interfaces. */
export function declared(packageName: string, file: string, ...types: string[]): string[] {
  const ts: typeof import('typescript') = require('typescript')
  const path = join(dirname(require.resolve(`${packageName}/package.json`)), file)
  const source = ts.createSourceFile(path, readFileSync(path, 'utf8'), ts.ScriptTarget.Latest, true)
  return types.flatMap((type) => {
    const found = source.statements
      .filter((each) => ts.isClassDeclaration(each) || ts.isInterfaceDeclaration(each))
      .find(({ name }) => name?.text === type)
    if (!found) throw new Error(`${packageName}/${file} no longer declares ${type}.`)
    return [...found.members]
      .filter((member) => member.name && !(ts.getCombinedModifierFlags(member) & ts.ModifierFlags.Static))
      .map((member) => member.name!.getText().replace(/^\[Symbol\.(\w+)\]$/, '$1'))
  })
}

/** The methods and getters of a class and its bases, since declarations leave out some that applications use. */
export function implemented({ prototype }: { prototype: object }): string[] {
  const names: string[] = []
  for (
    let each = prototype;
    ![EventEmitter.prototype, Object.prototype].includes(each);
    each = Object.getPrototypeOf(each)
  ) {
    names.push(...Reflect.ownKeys(each).map((key) => String(key).replace(/^Symbol\(\w+\.(\w+)\)$/, '$1')))
  }
  return names.filter((name) => name !== 'constructor' && !name.startsWith('_'))
}
