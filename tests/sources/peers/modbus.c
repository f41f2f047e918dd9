/* A libmodbus server, with the arguments and the map of modbus.py. It serves one client at a time. */

#include <modbus/modbus.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

int main(int argc, char **argv) {
    int is_tcp = strcmp(argv[1], "tcp") == 0, words = argc - 3;
    modbus_t *bus = is_tcp ? modbus_new_tcp("127.0.0.1", atoi(argv[2])) : modbus_new_rtu(argv[2], 9600, 'N', 8, 1);
    modbus_mapping_t *map = modbus_mapping_new(16, 16, 111, 111);
    for (int at = 0; at < words; at++)
        map->tab_registers[at] = map->tab_input_registers[at] = strtol(argv[3 + at], NULL, 16);
    map->tab_registers[110] = map->tab_input_registers[110] = 7;
    map->tab_bits[3] = map->tab_input_bits[3] = 1;
    modbus_set_slave(bus, 1);
    int listener = is_tcp ? modbus_tcp_listen(bus, 4) : modbus_connect(bus);
    if (listener < 0) return 1;
    puts("ready");
    fflush(stdout);
    for (;;) {
        if (is_tcp && modbus_tcp_accept(bus, &listener) < 0) return 1;
        uint8_t request[MODBUS_MAX_ADU_LENGTH];
        for (int len; (len = modbus_receive(bus, request)) >= 0;) {
            if (len == 0) continue;
            uint8_t *pdu = request + modbus_get_header_length(bus);
            int first = pdu[1] << 8 | pdu[2], count = pdu[3] << 8 | pdu[4];
            if ((pdu[0] == 3 || pdu[0] == 4) && first < 110 && first + count > words)
                modbus_reply_exception(bus, request, MODBUS_EXCEPTION_ILLEGAL_DATA_ADDRESS);
            else
                modbus_reply(bus, request, len, map);
        }
        if (is_tcp) modbus_close(bus);
    }
}
