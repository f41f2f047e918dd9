"""A pymodbus server: modbus.py tcp|rtu-tcp|rtu PORT WORD...

Unit 1 has the words, in hex, as holding and input registers from address 0, and nothing more until 110, which holds 7.
Of its 16 coils and discrete inputs, only number 3 is on.
"""

import asyncio
import sys

from pymodbus import FramerType
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

mode, port, *words = sys.argv[1:]


def bits():
    return [SimData(0, values=[at == 3 for at in range(16)], datatype=DataType.BITS)]


def registers():
    values = [int(word, 16) for word in words]
    return [SimData(0, values=values, datatype=DataType.REGISTERS), SimData(110, values=7, datatype=DataType.REGISTERS)]


async def main():
    device = SimDevice(1, simdata=(bits(), bits(), registers(), registers()))
    if mode == "rtu":
        server = ModbusSerialServer(device, port=port, baudrate=9600)
    else:
        framer = FramerType.SOCKET if mode == "tcp" else FramerType.RTU
        server = ModbusTcpServer(device, framer=framer, address=("127.0.0.1", int(port)))
    await server.serve_forever(background=True)
    print("ready", flush=True)
    await asyncio.Event().wait()


asyncio.run(main())
