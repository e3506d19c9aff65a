import type { Servers } from '../servers'

export const TENANTS = ['ann', 'bob', 'cyd'] as const
export type Tenant = (typeof TENANTS)[number]

const each = (sql: (tenant: Tenant) => string) => TENANTS.map(sql).join(';\n')

// A connection can name a tenant in several ways at once, and each shows a row of its own. Everyone sees the first row,
// so that every answer tells which server gave it.
const ROWS = ['setting', 'team', 'role']
  .flatMap((carrier) => TENANTS.map((tenant) => `('${carrier} ${tenant}')`))
  .join()
const TABLES = (documents: string) => `
  CREATE TABLE ${documents} (name varchar(40) PRIMARY KEY);
  INSERT INTO ${documents} VALUES ('anyone'), ${ROWS};
  CREATE TABLE members (name varchar(40) PRIMARY KEY);
  INSERT INTO members VALUES ${TENANTS.map((tenant) => `('${tenant}')`)};
  CREATE TABLE visits (name varchar(40));
  CREATE TABLE logins (name varchar(40))`

const plpgsql = (signature: string, body: string, traits = '') =>
  `CREATE FUNCTION ${signature} LANGUAGE plpgsql ${traits} AS $$ BEGIN ${body}; END $$`
const ENTER = "RETURN set_config('app.tenant', who, false)"

/** Only a function names `app.team`, so the policy's own text does not show that it matters. */
const POSTGRES = `${TABLES('documents')};
  CREATE TABLE late_logins (name text);
  ${plpgsql('team() RETURNS text', "RETURN current_setting('app.team', true)", 'STABLE')};
  ALTER TABLE documents ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
  CREATE POLICY own ON documents USING (
    name IN ('anyone', 'setting ' || current_setting('app.tenant', true), 'team ' || team(), 'role ' || current_user)
  );
  CREATE VIEW settings AS SELECT name::text, current_setting('port') AS value FROM documents;
  CREATE FUNCTION visible() RETURNS SETOF settings LANGUAGE sql STABLE AS 'SELECT * FROM public.settings';
  ${each((tenant) => `CREATE SCHEMA of_${tenant}; CREATE TABLE of_${tenant}.documents AS SELECT 'schema ${tenant}' AS name`)};
  ${plpgsql('enter(who text) RETURNS text', ENTER)};
  ${plpgsql('enter_stable(who text) RETURNS text', ENTER, 'STABLE')};
  ${plpgsql('enter_dynamic(who text) RETURNS text', "EXECUTE format('SET %s.%s = %L', 'app', 'tenant', who); RETURN who")};
  ${plpgsql('enter_team(who text) RETURNS text', "RETURN set_config('app.team', who, false)")};
  ${plpgsql('enter_role(who text) RETURNS text', "EXECUTE format('SET ROLE %I', who); RETURN who")};
  ${plpgsql('enter_and_fail(who text) RETURNS text', "PERFORM enter(who); RAISE 'no entry'")};
  CREATE FUNCTION enter_nested(who text) RETURNS text LANGUAGE sql AS 'SELECT enter(who)';
  CREATE FUNCTION enter_nested_stable(who text) RETURNS text LANGUAGE sql STABLE AS 'SELECT enter(who)';
  CREATE PROCEDURE sign_in(who text) LANGUAGE plpgsql AS $$ BEGIN PERFORM enter(who); END $$;
  ${plpgsql('on_login() RETURNS trigger', 'PERFORM enter(NEW.name); RETURN NEW')};
  CREATE TRIGGER entering AFTER INSERT ON logins FOR EACH ROW EXECUTE FUNCTION on_login();
  CREATE CONSTRAINT TRIGGER entering AFTER INSERT ON late_logins INITIALLY DEFERRED
    FOR EACH ROW EXECUTE FUNCTION on_login();
  GRANT USAGE ON SCHEMA public, ${TENANTS.map((tenant) => `of_${tenant}`)} TO PUBLIC;
  GRANT ALL ON ALL TABLES IN SCHEMA public, ${TENANTS.map((tenant) => `of_${tenant}`)} TO PUBLIC`

const routine = (signature: string, body: string, traits = '') =>
  `CREATE FUNCTION ${signature} RETURNS varchar(40) ${traits} BEGIN ${body}; END`

const owned = (carrier: string, owner: string) =>
  `(name LIKE '${carrier} %' AND substring_index(name, ' ', -1) COLLATE utf8mb4_bin = ${owner})`

const MARIADB = `${TABLES('all_documents')};
  ${routine('tenant()', 'RETURN @tenant', 'NO SQL')};
  ${routine('team_variable()', 'RETURN @team', 'NO SQL')};
  ${routine('team()', 'RETURN team_variable()', 'NO SQL')};
  ${routine('active_role()', 'RETURN current_role()', 'NO SQL SQL SECURITY INVOKER')};
  ${routine('server_port()', 'RETURN @@port', 'NO SQL')};
  CREATE SQL SECURITY INVOKER VIEW documents AS SELECT name FROM all_documents
    WHERE name = 'anyone' OR ${owned('setting', 'tenant()')} OR ${owned('team', 'team()')}
      OR ${owned('role', 'active_role()')};
  CREATE SQL SECURITY INVOKER VIEW settings AS SELECT name, server_port() AS value FROM documents;
  ${routine('enter(who varchar(40))', 'SET @tenant = who; RETURN who')};
  ${routine('enter_stable(who varchar(40))', 'SET @tenant = who; RETURN who', 'DETERMINISTIC READS SQL DATA')};
  ${routine('enter_nested(who varchar(40))', 'RETURN enter(who)')};
  ${routine('enter_team(who varchar(40))', 'SET @team = who; RETURN who')};
  ${routine('enter_and_fail(who varchar(40))', "SET @tenant = who; SIGNAL SQLSTATE '45000'; RETURN who")};
  CREATE PROCEDURE sign_in(who varchar(40)) SET @tenant = who;
  CREATE PROCEDURE look_up(who varchar(40), OUT result varchar(40)) SET result = who;
  CREATE TRIGGER entering AFTER INSERT ON logins FOR EACH ROW SET @tenant = NEW.name`

/** No program changes the rows that programs read, so a replica's lag explains no difference. */
export async function createTenantSchema({ cluster, sync }: Servers) {
  const postgres = cluster.dialect === 'postgres'
  await cluster.primary.adminQuery(
    each((tenant) => `CREATE ROLE ${tenant}; GRANT ${tenant} TO ${postgres ? 'app' : "'app'@'%'"}`),
  )
  await cluster.primary.query(postgres ? POSTGRES : MARIADB)
  await sync()
}
