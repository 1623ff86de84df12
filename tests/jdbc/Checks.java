import java.math.BigDecimal;
import java.nio.file.Files;
import java.nio.file.Path;
import java.sql.*;
import java.time.OffsetDateTime;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import java.util.Objects;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.TimeUnit;

/**
 * Uses `skyline serve` through Arrow's Flight SQL JDBC driver, and fails at the first wrong answer.
 * `tests/python/test_jdbc.py` starts the server, with the tables that the checks expect.
 */
class Checks {
    static final String ENDLESS = "SELECT count(*) FROM range(1000000000000) WHERE value % 7 = 9";

    static String address, token, certificate;
    static Path log;

    public static void main(String[] arguments) throws Exception {
        // The driver logs a stack trace for each refusal that the checks expect.
        java.util.logging.LogManager.getLogManager().reset();
        address = arguments[0];
        token = arguments[1];
        certificate = arguments[2];
        log = Path.of(arguments[3]);
        signingIn();
        try (var connection = connect("")) {
            listings(connection.getMetaData());
            flags(connection.getMetaData());
            types(connection);
            parameters(connection);
            manyRowsAndErrors(connection);
            stateOfAConnection(connection);
            cancelling(connection);
        }
        System.out.println("all checks passed");
    }

    static void signingIn() throws Exception {
        String trusting = "tlsRootCerts=" + certificate;
        try (var connection = DriverManager.getConnection(url(trusting), "anyone", token)) {
            same("1", query(connection, "SELECT 1"));
        }
        fails("UNAUTHENTICATED", () -> DriverManager.getConnection(url(trusting), "anyone", "guess"));
        fails("UNAUTHENTICATED", () -> DriverManager.getConnection(url(trusting + "&token=guess")));
        fails("UNAVAILABLE", () -> DriverManager.getConnection(url("token=" + token)));
        fails("http2|UNAVAILABLE", () -> DriverManager.getConnection(url("useEncryption=false&token=" + token)));
    }

    static void listings(DatabaseMetaData server) throws Exception {
        same("datafusion; far", rows(server.getCatalogs()));
        same("public datafusion; away far", rows(server.getSchemas()));
        same("away far", rows(server.getSchemas("far", "a%")));
        same("TABLE; VIEW", rows(server.getTableTypes()));
        same("k TABLE; t TABLE; v VIEW",
            rows(server.getTables("datafusion", "public", "%", null), "TABLE_NAME", "TABLE_TYPE"));
        same("v; here", rows(server.getTables(null, null, "%", new String[] {"VIEW"}), "TABLE_NAME"));
        same("id -5 BIGINT; a 8 DOUBLE; b 8 DOUBLE; name 12 VARCHAR",
            rows(server.getColumns(null, "public", "t", "%"), "COLUMN_NAME", "DATA_TYPE", "TYPE_NAME"));
        String[] sizes = {"TYPE_NAME", "COLUMN_SIZE", "DECIMAL_DIGITS", "IS_NULLABLE"};
        same("INTEGER 10 0 NO", rows(server.getColumns(null, null, "k", "id"), sizes));
        same("DECIMAL 10 2 YES", rows(server.getColumns(null, null, "k", "price"), sizes));
        same("SMALLINT 5 0 YES", rows(server.getColumns(null, null, "k", "octet"), sizes));
        same("k id 1", rows(server.getPrimaryKeys(null, null, "k"), "TABLE_NAME", "COLUMN_NAME", "KEY_SEQ"));
        same("", rows(server.getImportedKeys(null, null, "k")));
        same("", rows(server.getExportedKeys(null, null, "k")));
        same("", rows(server.getCrossReference(null, null, "k", null, null, "t")));
    }

    static void flags(DatabaseMetaData server) throws Exception {
        // The driver casts each answer of the server's to the type that it expects.
        for (var method : DatabaseMetaData.class.getMethods()) {
            if (method.getParameterCount() == 0 && method.invoke(server) instanceof ResultSet result) {
                rows(result);
            }
        }
        same("datafusion-skyline \"", server.getDatabaseProductName() + " " + server.getIdentifierQuoteString());
        same(true, server.isReadOnly() && server.supportsFullOuterJoins() && server.supportsUnionAll());
        same(false, server.supportsTransactions() || server.supportsBatchUpdates() || server.supportsConvert());
        same(true, server.getSQLKeywords().contains("SKYLINE") && server.getNumericFunctions().contains("SQRT"));
        same(65536, server.getMaxStatementLength());
    }

    static void types(Connection connection) throws Exception {
        // Each row has a value, the Arrow type that it is cast to, its JDBC type, and the object that is read.
        String table = """
            true                      | Boolean                     | BOOLEAN       | true
            -128                      | Int8                        | TINYINT       | -128
            -32768                    | Int16                       | SMALLINT      | -32768
            -2147483648               | Int32                       | INTEGER       | -2147483648
            9223372036854775807       | Int64                       | BIGINT        | 9223372036854775807
            255                       | UInt8                       | SMALLINT      | 255
            65535                     | UInt16                      | INTEGER       | 65535
            4294967295                | UInt32                      | BIGINT        | 4294967295
            18446744073709551615      | UInt64                      | DECIMAL       | 18446744073709551615
            1.5                       | Float16                     | FLOAT         | 1.5
            -2.5                      | Float32                     | FLOAT         | -2.5
            'NaN'                     | Float64                     | DOUBLE        | NaN
            '1.25'                    | Decimal32(5, 2)             | DECIMAL       | 1.25
            '1.25'                    | Decimal64(12, 2)            | DECIMAL       | 1.25
            '-1.25'                   | Decimal128(38, 3)           | DECIMAL       | -1.250
            '1.25'                    | Decimal256(70, 2)           | DECIMAL       | 1.25
            'x'                       | Utf8                        | VARCHAR       | x
            'x'                       | LargeUtf8                   | LONGVARCHAR   | x
            'longer than 12 bytes'    | Utf8View                    | VARCHAR       | longer than 12 bytes
            'x'                       | Dictionary(Int8, Utf8)      | VARCHAR       | x
            200                       | Dictionary(Int8, UInt8)     | SMALLINT      | 200
            X'0102'                   | Binary                      | VARBINARY     | [1, 2]
            X'0102'                   | LargeBinary                 | LONGVARBINARY | [1, 2]
            X'0102'                   | BinaryView                  | VARBINARY     | [1, 2]
            X'0102'                   | FixedSizeBinary(2)          | BINARY        | [1, 2]
            '1969-06-02'              | Date32                      | DATE          | 1969-06-02
            '2025-06-02'              | Date64                      | DATE          | 2025-06-02
            '12:34:56'                | Time32(s)                   | TIME          | 12:34:56
            '12:34:56.789'            | Time64(ns)                  | TIME          | 12:34:56.789
            '1960-06-02 12:34:56'     | Timestamp(s)                | TIMESTAMP     | 1960-06-02 12:34:56.0
            '2025-06-02 12:34:56.000000001' | Timestamp(ns)         | TIMESTAMP     | 2025-06-02 12:34:56.000000001
            '1 year 2 months'         | Interval(YearMonth)         | JAVA_OBJECT   | P14M
            '1 day 2 hours'           | Interval(DayTime)           | JAVA_OBJECT   | PT26H
            '1 month 2 days 3 second' | Interval(MonthDayNano)      | JAVA_OBJECT   | P1M2D PT3S
            90                        | Duration(s)                 | JAVA_OBJECT   | PT1M30S
            1500                      | Duration(ns)                | JAVA_OBJECT   | PT0.0000015S
            [200, NULL]               | List(UInt8)                 | ARRAY         | [200, null]
            ['a', 'b']                | LargeList(Utf8View)         | ARRAY         | [a, b]
            [1, 2]                    | FixedSizeList(2, Int64)     | ARRAY         | [1, 2]
            [1, 2]                    | ListView(Int64)             | ARRAY         | [1, 2]
            {n: 200, s: 'x'}          | Struct("n": UInt8, "s": Utf8View) | JAVA_OBJECT | {"n":200,"s":"x"}
            NULL                      | Null                        | NULL          | null
            """;
        for (String line : table.split("\n")) {
            String[] cells = line.split("\\s*\\|\\s*");
            String sql = "SELECT arrow_cast(%s, '%s'), arrow_cast(NULL, '%2$s') AS n".formatted(cells[0], cells[1]);
            try (var statement = connection.createStatement(); var result = statement.executeQuery(sql)) {
                String type = result.getMetaData().getColumnTypeName(1);
                same(sql + cells[2] + cells[3] + " null", sql + type + rows(result));
            }
        }
        same("{\"a\":200}", query(connection, "SELECT map(['a'], [arrow_cast(200, 'UInt8')])"));
        for (String zone : List.of("UTC", "Asia/Tokyo", "-02:30")) {
            String sql = "SELECT arrow_cast('2025-06-02T03:00:00Z', 'Timestamp(ms, \"%s\")')".formatted(zone);
            try (var statement = connection.createStatement(); var result = statement.executeQuery(sql)) {
                result.next();
                same("2025-06-02T03:00:00Z", result.getTimestamp(1).toInstant().toString());
                same("2025-06-02T03:00:00Z", result.getObject(1, OffsetDateTime.class).toInstant().toString());
            }
        }
        // The driver reads this unsigned byte as it comes, and so gets it wrong.
        try (var unadapted = connect("&skyline-types=arrow")) {
            same("-56", query(unadapted, "SELECT arrow_cast(200, 'UInt8')"));
        }
    }

    static void parameters(Connection connection) throws Exception {
        var noon = Timestamp.valueOf("2025-06-02 12:00:00");
        // Each row has a condition on `k`, its parameter, and the ids that match.
        Object[][] cases = {
            {"id IN (?, 7)", 2, "2"},
            {"id < ?", 1L << 32, "1; 2"},
            {"tiny < ?", 300, "1; 2"},
            {"octet > ?", -1, "1; 2"},
            {"big = ?", new BigDecimal("18446744073709551615"), "2"},
            {"ratio = ?", 0.1f, "1"},
            {"price < ?", new BigDecimal("9.50"), "1"},
            {"price < CAST(? AS DOUBLE)", 9.5, "1"},
            {"CAST(price AS DECIMAL(60, 2)) < ?", new BigDecimal("9.50"), "1"},
            {"name LIKE ?", "it's%", "2"},
            {"name IS NOT DISTINCT FROM ?", null, "1"},
            {"(id = 1) = ?", true, "1"},
            {"CAST(name AS BYTEA) = ?", "it's".getBytes(), "2"},
            {"born = ?", Date.valueOf("2025-06-02"), "1"},
            {"clock = ?", Time.valueOf("12:00:00"), "1"},
            {"clock > ?", Time.valueOf("12:00:00"), "2"},
            {"seen = ?", noon, "1"},
            {"seen > ?", noon, "2"},
            {"seen > CAST(? AS TIMESTAMP)", noon, "2"},
            {"CAST(seen AS TIMESTAMP(0)) < ?", new Timestamp(noon.getTime() + 1), "1; 2"},
            {"seen AT TIME ZONE 'Asia/Tokyo' = ?", Timestamp.valueOf("2025-06-02 03:00:00"), "1"},
            {"born + CAST(? AS INTERVAL) = DATE '2025-06-03'", "1 day", "1"},
            {"round(id * 0.26, ?) = 0.3", 1, "1"},
            {"id >= $low AND id <= $low", 2, "2"},
        };
        for (Object[] row : cases) {
            try (var statement = connection.prepareStatement("SELECT id FROM k WHERE " + row[0] + " ORDER BY id")) {
                statement.setObject(1, row[1]);
                same(row[0] + ": " + row[2], row[0] + ": " + rows(statement.executeQuery()));
            }
        }
        String sql = "SELECT a FROM t WHERE a > ? APPROX SKYLINE ? ? OF a, b ORDER BY a LIMIT ?";
        try (var statement = connection.prepareStatement(sql)) {
            same(Types.DOUBLE, statement.getParameterMetaData().getParameterType(2));
            for (double least : new double[] {0.2, 0.7}) {
                statement.setDouble(1, least);
                statement.setDouble(2, 0.1);
                statement.setDouble(3, 0.001);
                statement.setInt(4, 1);
                double found = Double.parseDouble(rows(statement.executeQuery()));
                same(true, least < found && found < least + 0.1);
            }
        }
        same("0.1 0.001", query(connection, "SELECT epsilon, delta FROM skyline_report()"));
    }

    static void manyRowsAndErrors(Connection connection) throws Exception {
        try (var statement = connection.createStatement(); var result = statement.executeQuery("SELECT * FROM t")) {
            var columns = result.getMetaData();
            same("public t name", columns.getSchemaName(4) + " " + columns.getTableName(4) + " " + columns.getColumnName(4));
            long sum = 0;
            while (result.next()) {
                sum += result.getLong("id");
            }
            same(59_999L * 60_000 / 2, sum);
        }
        same("", query(connection, "SELECT * FROM t WHERE a > 2 SKYLINE OF a, b"));
        fails("prise", () -> query(connection, "SELECT * FROM t SKYLINE OF prise"));
        fails("UNAUTHORIZED", () -> query(connection, "DROP TABLE t"));
        // An error after the first rows must not pass for the end of the result.
        fails("Divide by zero", () -> query(connection, "SELECT 1 / (value - 20000) FROM range(30000)"));
    }

    static void stateOfAConnection(Connection connection) throws Exception {
        String noon = "SELECT CAST(to_unixtime(TIMESTAMPTZ '1970-01-01 12:00:00') / 3600 AS INT)";
        try (var other = connect("&skyline-catalog=far&skyline-schema=away"); var statement = connection.createStatement()) {
            same(false, statement.execute("SET skyline.seed = 7"));
            statement.executeUpdate("SET TIME ZONE 'Asia/Tokyo'");
            statement.execute("CREATE TEMPORARY VIEW cheap AS SELECT id, octet FROM k SKYLINE OF price");
            try (var prepared = connection.prepareStatement("CREATE TEMP VIEW ids AS SELECT id FROM cheap")) {
                prepared.executeUpdate();
            }
            same("skyline.seed 7", query(connection, "SHOW skyline.seed"));
            same("3", query(connection, noon));
            same("1", query(connection, "SELECT * FROM ids"));
            same("id INTEGER; octet SMALLINT",
                rows(connection.getMetaData().getColumns(null, null, "cheap", null), "COLUMN_NAME", "TYPE_NAME"));

            same("12", query(other, noon));
            same("far", query(other, "SELECT * FROM here"));
            same("", rows(other.getMetaData().getTables(null, null, "cheap", null)));
            fails("NOT_FOUND", () -> query(other, "SELECT * FROM datafusion.public.cheap"));

            statement.executeUpdate("DROP VIEW ids, cheap");
            fails("NOT_FOUND", () -> query(connection, "SELECT * FROM cheap"));
        }
        var byOption = connect("&catalog=far");
        same("far", query(byOption, "SELECT * FROM away.here"));
        // The driver closes such a session twice, the second time on a channel that it has shut.
        fails("Channel shutdown", () -> {
            byOption.close();
            return null;
        });
    }

    static void cancelling(Connection connection) throws Exception {
        try (var statement = connection.createStatement()) {
            statement.setQueryTimeout(1);
            fails("timed out", () -> statement.executeQuery(ENDLESS + " -- timed out"));
        }
        awaitCancellation("-- timed out");

        try (var statement = connection.createStatement()) {
            var running = CompletableFuture.runAsync(
                () -> fails("(?i)cancel", () -> statement.executeQuery(ENDLESS + " -- by a thread")));
            // The driver cannot cancel a query that it has not yet sent.
            while (!running.isDone()) {
                TimeUnit.MILLISECONDS.sleep(1000);
                statement.cancel();
            }
            running.get();
        }
        awaitCancellation("-- by a thread");
        same("1", query(connection, "SELECT 1"));
    }

    /** Waits until the server logs that it has cancelled the query that ends in `comment`. */
    static void awaitCancellation(String comment) throws Exception {
        while (Files.readAllLines(log).stream().noneMatch(line -> line.contains("Cancelled") && line.contains(comment))) {
            TimeUnit.MILLISECONDS.sleep(50);
        }
    }

    static String url(String properties) {
        return "jdbc:arrow-flight-sql://" + address + "/?" + properties;
    }

    static Connection connect(String moreProperties) throws SQLException {
        return DriverManager.getConnection(url("tlsRootCerts=" + certificate + "&token=" + token + moreProperties));
    }

    static String query(Connection connection, String sql) throws SQLException {
        try (var statement = connection.createStatement()) {
            return rows(statement.executeQuery(sql));
        }
    }

    /** Closes `result`, and returns the named columns, or else all, as text such as "1 a; 2 b". */
    static String rows(ResultSet result, String... columns) throws SQLException {
        try (result) {
            var rows = new ArrayList<String>();
            while (result.next()) {
                var values = new ArrayList<String>();
                int count = columns.length > 0 ? columns.length : result.getMetaData().getColumnCount();
                for (int i = 0; i < count; i++) {
                    values.add(text(columns.length > 0 ? result.getObject(columns[i]) : result.getObject(i + 1)));
                }
                rows.add(String.join(" ", values));
            }
            return String.join("; ", rows);
        }
    }

    static String text(Object value) throws SQLException {
        if (value instanceof Array array) {
            return Arrays.toString((Object[]) array.getArray());
        }
        return value instanceof byte[] bytes ? Arrays.toString(bytes) : String.valueOf(value);
    }

    static void same(Object expected, Object found) {
        if (!Objects.equals(expected, found)) {
            throw new AssertionError("expected <" + expected + ">, but found <" + found + ">");
        }
    }

    interface Call {
        Object run() throws Exception;
    }

    /** Fails unless `call` throws, with `pattern` in the exception or in one of its causes. */
    static void fails(String pattern, Call call) {
        try {
            call.run();
        } catch (Exception error) {
            for (Throwable cause = error; cause != null; cause = cause.getCause()) {
                if (cause.toString().matches("(?s).*(" + pattern + ").*")) {
                    return;
                }
            }
            throw new AssertionError("expected " + pattern, error);
        }
        throw new AssertionError("expected " + pattern + ", but the call succeeded");
    }
}
